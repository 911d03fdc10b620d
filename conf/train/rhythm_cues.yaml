# @package _global_
# The network that reads a line's values and places in the bar.
defaults:
  - override /model: rhythm
  - override /data: rhythm_generated_long
train:
  _target_: mtlm.cli.training.CueTraining
