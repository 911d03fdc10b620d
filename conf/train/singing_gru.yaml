# @package _global_
# The neural model of melodies.
defaults:
  - override /model: singing
  - override /data: melodies_generated
model:
  language: singing_gru
train:
  _target_: mtlm.cli.training.NeuralMelodyTraining
