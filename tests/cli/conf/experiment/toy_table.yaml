# @package _global_
defaults:
  - toy
sets:
  small: [data.count=2]
  large: [data.count=3]
conditions:
  plain: [model.noise.scale=0]
  "late / shifted": [model.noise.scale=0, model.shift=2]
