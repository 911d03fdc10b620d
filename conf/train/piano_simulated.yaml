# @package _global_
# A new piano model from simulated recordings of scores, as the shipped one was made.
defaults:
  - override /model: multipitch
  - override /data: hands_generated
train:
  _target_: mtlm.cli.training.GeneratedPianoTraining
