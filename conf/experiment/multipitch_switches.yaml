# @package _global_
# The default with each of its switches off, and the templates' switches again under the linear read-out.
defaults:
  - override /data: piano
generated_sets:
  generated: [data=piano_generated]
conditions:
  default: [model=multipitch]
  no tuning: [model=multipitch, model.tuning=false]
  one template: [model=multipitch, model.by_pitch=false]
  no attacks: [model=multipitch, model.attacks=false]
  no adaptation: [model=multipitch, model.adapt=false]
  no chain: [model=multipitch, model.chain=false]
  no onsets: [model=multipitch, model.onsets=false]
  no chord prior: [model=multipitch, model.chord_prior=false]
  linear: [model=multipitch, model.network=false]
  linear one template: [model=multipitch, model.network=false, model.by_pitch=false]
  linear no attacks: [model=multipitch, model.network=false, model.attacks=false]
  linear no adaptation: [model=multipitch, model.network=false, model.adapt=false]
