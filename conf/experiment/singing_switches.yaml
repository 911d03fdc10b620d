# @package _global_
# The default singing model with one switch off at a time, all decoded by Viterbi.
defaults:
  - override /data: rwc_singing
  - override /inference: viterbi
generated_sets:
  generated: [data=singing_simulated]
conditions:
  all on: [model=singing]
  no rests: [model=singing, model.language=singing_no_rests]
  no key: [model=singing, model.language=singing_no_key]
  no previous pitch: [model=singing, model.language=singing_no_previous]
  no adaptation: [model=singing, model.observation.adapt=false]
  no skew: [model=singing, model.observation.skew=1.0]
  no glides: [model=singing, model.observation.glides=false]
  no lag: [model=singing, model.lag_s=0.0, model.lag_spread_s=0.0]
  no onset cue: [model=singing, model.observation.onset_cue=0.0]
  Gaussian: [model=singing, model.observation.distribution=gaussian, model.observation.scale=0.44]
