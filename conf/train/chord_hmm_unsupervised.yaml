# @package _global_
# The paper's chord HMM, from the notes alone.
defaults:
  - override /model: multipitch_paper
  - override /data: chords_generated
train:
  _target_: mtlm.cli.training.ChordTraining
  labels: false
  language:
    _target_: mtlm.language.chords.ChordHMM
