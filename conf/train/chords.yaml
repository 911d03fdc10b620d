# @package _global_
# The labeller of major and minor triads.
defaults:
  - override /model: multipitch
  - override /data: chords_generated
model:
  vocabulary: triads
train:
  _target_: mtlm.cli.training.ChordTraining
  language:
    _target_: mtlm.language.chords.ChordLabeller
