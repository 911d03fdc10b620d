# @package _global_
# The two-hand system's language model.
defaults:
  - override /model: rhythm_hands
  - override /data: hands_generated
train:
  _target_: mtlm.cli.training.HandsLanguageTraining
  language:
    _target_: mtlm.language.hands.BarModel
