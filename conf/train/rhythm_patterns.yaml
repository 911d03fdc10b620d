# @package _global_
# Note patterns with modifications.
defaults:
  - override /model: rhythm_patterns
  - override /data: rhythm_generated
train:
  _target_: mtlm.cli.training.RhythmTraining
  language:
    _target_: mtlm.language.rhythm.PatternModel
