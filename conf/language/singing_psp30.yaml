table: singing_psp30
