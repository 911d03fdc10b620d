defaults: [singing_psp30, _self_]
language: singing_psp10
