# @package _global_
# The default, the paper's four conditions, and thresholded NMF.
defaults:
  - override /data: piano
generated_sets:
  generated: [data=piano_generated]
conditions:
  default: [model=multipitch]
  joint: [model=multipitch_paper]
  acoustic: [model=multipitch_paper_acoustic]
  pretrained with labels: [model=multipitch_paper_supervised]
  pretrained without labels: [model=multipitch_paper_unsupervised]
  thresholded NMF: [model=multipitch_nmf]
