# @package _global_
# Note patterns without modifications.
defaults:
  - override /model: rhythm_patterns_plain
  - override /data: rhythm_generated
train:
  _target_: mtlm.cli.training.RhythmTraining
  language:
    _target_: mtlm.language.rhythm.PatternModel
    modifications: false
