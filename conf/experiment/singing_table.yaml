# @package _global_
# The five conditions of the PSP paper, and the default.
defaults:
  - override /data: rwc_singing
generated_sets:
  generated: [data=singing_simulated]
task:
  _target_: mtlm.cli.tasks.singing.SingingTable
conditions:
  Markov: [model=singing_markov, inference=viterbi]
  PSP 10: [model=singing_psp10, inference=viterbi]
  PSP 30: [model=singing_psp30, inference=viterbi]
  Bayesian 10: [model=singing_psp10, inference=gibbs, inference.sweeps=100]
  Bayesian 30: [model=singing_psp30, inference=gibbs, inference.sweeps=100]
  default: [model=singing]
