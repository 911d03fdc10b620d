# @package _global_
# The default chord labeller.
defaults:
  - override /model: multipitch
  - override /data: chords_generated
train:
  _target_: mtlm.cli.training.ChordTraining
  language:
    _target_: mtlm.language.chords.ChordLabeller
