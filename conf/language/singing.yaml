table: singing
