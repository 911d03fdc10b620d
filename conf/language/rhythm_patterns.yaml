table: rhythm_patterns
