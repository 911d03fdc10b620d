# @package _global_
# Perplexity per note of held-out melodies. No model here has rests, so all score the same events.
defaults:
  - override /data: melodies
generated_sets:
  generated: [data=melodies_generated]
task:
  _target_: mtlm.cli.tasks.perplexity.Perplexity
conditions:
  Markov: [model=singing_markov]
  PSP 10: [model=singing_psp10]
  PSP 30: [model=singing_psp30]
  PSP 50: [model=singing_psp50]
  key and previous pitch: [model=singing, model.language=singing_no_rests]
