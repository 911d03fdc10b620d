# @package _global_
# The default singing model when it is told the bars, only the beats, or nothing.
defaults:
  - override /data: rwc_singing
  - override /model: singing
  - override /inference: viterbi
generated_sets:
  generated: [data=singing_simulated]
conditions:
  bars: []
  beats: [data.given=beats]
  nothing: [data.given=nothing]
