# @package _global_
# The default melody model without the factor of the previous pitch.
defaults:
  - override /model: singing
  - override /data: melodies_generated
train:
  _target_: mtlm.cli.training.MelodyTraining
  iterations: 60
  language:
    _target_: mtlm.language.melody.SequentialPatterns
    rests: true
    key_relative: true
