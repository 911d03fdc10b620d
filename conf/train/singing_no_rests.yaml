# @package _global_
# The default melody model without rests.
defaults:
  - override /model: singing
  - override /data: melodies_generated
train:
  _target_: mtlm.cli.training.MelodyTraining
  iterations: 60
  language:
    _target_: mtlm.language.melody.SequentialPatterns
    previous_pitch: true
    key_relative: true
