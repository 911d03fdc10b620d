# @package _global_
# The default rhythm model.
defaults:
  - override /model: rhythm
  - override /data: rhythm_generated
train:
  _target_: mtlm.cli.training.RhythmTraining
  language:
    _target_: mtlm.language.rhythm.ContextModel
