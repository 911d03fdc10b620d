# The paper's weaker f0 model.
defaults: [singing_psp30, _self_]
observation:
  distribution: gaussian
  scale: 0.44
