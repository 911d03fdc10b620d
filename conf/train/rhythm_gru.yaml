# @package _global_
# The neural model of note values.
defaults:
  - override /model: rhythm
  - override /data: rhythm_generated
model:
  language: rhythm_gru
train:
  _target_: mtlm.cli.training.NeuralRhythmTraining
