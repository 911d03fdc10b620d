# @package _global_
# The network of which notes go with which.
defaults:
  - override /model: multipitch
  - override /data: hands_generated
train:
  _target_: mtlm.cli.training.ContextTraining
