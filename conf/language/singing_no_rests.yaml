table: singing_no_rests
