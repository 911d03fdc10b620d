# The paper's weaker f0 model.
defaults: [singing_cauchy, _self_]
_target_: mtlm.observation.singing.F0Model
distribution: gaussian
scale: 0.44
