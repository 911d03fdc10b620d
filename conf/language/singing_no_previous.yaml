table: singing_no_previous
