# The paper's system with 30 patterns: inference=viterbi is its PSP, and inference=gibbs its Bayesian PSP.
_target_: mtlm.pipelines.SingingTranscriber
language: singing_psp30
observation:
  _target_: mtlm.observation.singing.F0Model
  scale: 0.32
  skew: 1.0
  weight: 1.0
  unvoiced_cost: 0.0
  onset_cue: 0.0
  glides: false
  adapt: false
lag_s: 0.0
lag_spread_s: 0.0
concentration: 1.0
sampling_weight: 0.1
average: false
returns: false
