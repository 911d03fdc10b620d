# The paper's f0 model.
_target_: mtlm.observation.singing.F0Model
scale: 0.32
skew: 1.0
weight: 1.0
unvoiced_cost: 0.0
onset_cue: 0.0
glides: false
adapt: false
