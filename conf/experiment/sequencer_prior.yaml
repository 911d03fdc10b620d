# @package _global_
# The log-likelihood of unseen music under the fitted prior, as its activations are corrupted. Draws corruption.png.
defaults:
  - override /model: sequencer_paper
  - override /data: sequencer_excerpts
generated_sets:
  generated: [data=sequencer_excerpts_generated]
task:
  _target_: mtlm.cli.tasks.corruption.Corruption
