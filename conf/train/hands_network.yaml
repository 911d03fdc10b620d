# @package _global_
# The two-hand network of values and staves. train.start=hands_network fine-tunes the shipped one.
defaults:
  - override /model: rhythm_hands
  - override /data: hands_generated
train:
  _target_: mtlm.cli.training.HandsTraining
