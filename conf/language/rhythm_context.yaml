table: rhythm_context
