# @package _global_
# What each part of the two-hand system gives.
defaults:
  - override /data: hands
generated_sets:
  generated: [data=hands_generated]
conditions:
  default: [model=rhythm_hands]
  no language model: [model=rhythm_hands, model.weights.language=0]
  no timing model: [model=rhythm_hands, model.weights.timing=0]
  no beats from the bar network: [model=rhythm_hands, model.weights.beat=0]
  no patterns: [model=rhythm_hands, model.patterns=false]
  no bar network: [model=rhythm_hands, model.bars=null]
  metre given: [model=rhythm_hands, data.give_meter=true]
