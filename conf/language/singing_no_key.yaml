table: singing_no_key
