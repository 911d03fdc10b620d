# @package _global_
# The two-hand network, fine-tuned on the performances of half of the works and measured on the others, beside the
# shipped one. A sonata's movements, and a prelude with its fugue, are one work.
defaults:
  - override /model: rhythm_hands
  - override /data: whole
  - override /train: hands_network
train:
  start: hands_network
  work: bwv_\d+|[A-Za-z]+_Sonata_\d+|kv\d+
  folds: 2
  rate: 0.002
generated_sets:
  generated: [data=hands_generated]
conditions:
  shipped 0: [train.fold=0, train.steps=0]
  tuned 0: [train.fold=0, train.steps=96]
  shipped 1: [train.fold=1, train.steps=0]
  tuned 1: [train.fold=1, train.steps=96]
