# @package _global_
# Note F as the prior's pieces are added. Each threshold is the best for least squares, or for no prior, on the piano
# set: see experiments/training/tune_sequencer.py.
defaults:
  - override /model: sequencer
sets:
  piano: [data=sequencer_piano]
  pop: [data=sequencer_pop]
  mismatched: [data=sequencer_mismatched]
  drums: [data=sequencer_drums]
generated_sets:
  generated: [data=sequencer_generated]
conditions:
  least_squares: [model=sequencer_least_squares, inference=posterior_mode, inference.threshold=0.2]
  no_prior:
    - inference=posterior_mode
    - inference.threshold=0.35
    - model.language.sparsity=false
    - model.language.continuation=false
    - model.language.position=false
    - model.language.similarity=false
  sparsity:
    - inference=posterior_mode
    - inference.threshold=0.35
    - model.language.continuation=false
    - model.language.position=false
    - model.language.similarity=false
  continuation:
    - inference=posterior_mode
    - inference.threshold=0.35
    - model.language.position=false
    - model.language.similarity=false
  position: [inference=posterior_mode, inference.threshold=0.35, model.language.similarity=false]
  full_prior: [inference=posterior_mode, inference.threshold=0.35]
  default: []
