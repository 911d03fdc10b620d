# @package _global_
# The piano model, fine-tuned on each half of a corpus in turn and measured on the other, beside the shipped one.
defaults:
  - override /model: multipitch
  - override /data: piano
  - override /train: piano
generated_sets:
  generated: [data=piano_generated]
conditions:
  shipped 0: [train.folds=2, train.fold=0, train.steps=0]
  tuned 0: [train.folds=2, train.fold=0, train.steps=100, train.rate=0.0005]
  shipped 1: [train.folds=2, train.fold=1, train.steps=0]
  tuned 1: [train.folds=2, train.fold=1, train.steps=100, train.rate=0.0005]
