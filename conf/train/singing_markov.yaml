# @package _global_
# The paper's bigrams.
defaults:
  - override /model: singing_markov
  - override /data: melodies_generated
train:
  _target_: mtlm.cli.training.MelodyTraining
  language:
    _target_: mtlm.language.melody.MelodyMarkov
