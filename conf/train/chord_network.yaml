# @package _global_
# The network of the full chord vocabulary.
defaults:
  - override /model: multipitch
  - override /data: chords_generated
train:
  _target_: mtlm.cli.training.ChordNetworkTraining
