# @package _global_
# The metrical HMM.
defaults:
  - override /model: rhythm_metrical
  - override /data: rhythm_generated
train:
  _target_: mtlm.cli.training.RhythmTraining
  language:
    _target_: mtlm.language.rhythm.MetricalModel
