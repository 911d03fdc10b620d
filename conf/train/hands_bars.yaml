# @package _global_
# The two-hand network of metre and beats. train.start=hands_bars fine-tunes the shipped one.
defaults:
  - override /model: rhythm_hands
  - override /data: hands_generated
train:
  _target_: mtlm.cli.training.BarsTraining
