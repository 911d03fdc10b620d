table: note_context
