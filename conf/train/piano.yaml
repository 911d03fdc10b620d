# @package _global_
# Fine-tunes the piano model on recordings with their notes.
defaults:
  - override /model: multipitch
  - override /data: piano_generated
train:
  _target_: mtlm.cli.training.PianoTraining
