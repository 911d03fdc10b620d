# @package _global_
# The network that finds the singer and the beats in a mix. Give it train.speech and train.fonts.
defaults:
  - override /model: singing
  - override /data: melodies_generated
train:
  _target_: mtlm.cli.training.VoiceFinderTraining
