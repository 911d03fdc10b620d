# @package _global_
# The eight conditions of Nakamura, Itoyama and Yoshii (2016), and the default. "+ mod" is with modifications.
sets:
  real: [data=rhythm]
  simulated: [data=rhythm_simulated]
generated_sets:
  generated: [data=rhythm_generated]
conditions:
  note bigram: [model=rhythm_markov, inference=viterbi]
  metrical: [model=rhythm_metrical, inference=viterbi]
  unsupervised: [model=rhythm_unsupervised, model.language.modifications=false, inference=gibbs, inference.sweeps=5]
  unsupervised + mod: [model=rhythm_unsupervised, inference=gibbs, inference.sweeps=5]
  supervised: [model=rhythm_patterns_plain, inference=viterbi]
  supervised + mod: [model=rhythm_patterns, inference=viterbi]
  semi-supervised: [model=rhythm_patterns_plain, inference=gibbs, inference.sweeps=5]
  semi-supervised + mod: [model=rhythm_patterns, inference=gibbs, inference.sweeps=5]
  default: [model=rhythm]
published:
  unsupervised: &sweeps [inference.sweeps=100]
  unsupervised + mod: *sweeps
  semi-supervised: *sweeps
  semi-supervised + mod: *sweeps
