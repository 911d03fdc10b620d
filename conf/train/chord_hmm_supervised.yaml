# @package _global_
# The paper's chord HMM, from labels.
defaults:
  - override /model: multipitch_paper
  - override /data: chords_generated
train:
  _target_: mtlm.cli.training.ChordTraining
  language:
    _target_: mtlm.language.chords.ChordHMM
