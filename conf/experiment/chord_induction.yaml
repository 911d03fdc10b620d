# @package _global_
# Chords from piano rolls: the paper's HMM, learning from these pieces without their labels, and the shipped labeller.
defaults:
  - override /data: chords
generated_sets:
  generated: [data=chords_generated]

task:
  _target_: mtlm.cli.tasks.chord_induction.ChordInduction
  corpus: ${data}

conditions:
  unsupervised: [model=chord_hmm]
  unsupervised with keys: [model=chord_hmm, model.keys=true]
  default: [model=multipitch]
  labeller: [model=multipitch, model.vocabulary=triads]
  no keys: [model=multipitch, model.chords.keys=false]
  no bass: [model=multipitch, model.chords.bass=false]
  no cues: [model=multipitch, model.chords.cues=false]
