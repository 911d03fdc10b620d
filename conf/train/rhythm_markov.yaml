# @package _global_
# The note bigram.
defaults:
  - override /model: rhythm_markov
  - override /data: rhythm_generated
train:
  _target_: mtlm.cli.training.RhythmTraining
  language:
    _target_: mtlm.language.rhythm.MarkovModel
