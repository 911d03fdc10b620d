# @package _global_
# The paper's 50 sequential patterns.
defaults:
  - override /model: singing_psp50
  - override /data: melodies_generated
train:
  _target_: mtlm.cli.training.MelodyTraining
  language:
    _target_: mtlm.language.melody.SequentialPatterns
    patterns: 50
