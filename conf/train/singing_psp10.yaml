# @package _global_
# The paper's 10 sequential patterns.
defaults:
  - override /model: singing_psp10
  - override /data: melodies_generated
train:
  _target_: mtlm.cli.training.MelodyTraining
  language:
    _target_: mtlm.language.melody.SequentialPatterns
    patterns: 10
