table: singing_psp10
