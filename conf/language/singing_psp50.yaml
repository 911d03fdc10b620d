table: singing_psp50
