# @package _global_
# The conditions of Kapanci and Pfeffer (2005), and the default, which adds the metrical model's bar lines.
# To keep the run short, the paper's conditions take 4 sweeps, and SSVD gives every second recording.
sets:
  ssvd: [data=ssvd, data.every=2]
  voice: [data=voice]
  palestrina: [data=palestrina]
conditions:
  rounding: [model=voice_unbarred, inference=rounding]
  fixed segmentation: [model=voice_unbarred, model.fixed_segmentation=true, inference.sweeps=4]
  no rhythm prior: [model=voice_unbarred, model.rhythm_prior=false, inference.sweeps=4]
  no pitch prior: [model=voice_unbarred, model.pitch_prior=false, inference.sweeps=4]
  full: [model=voice_unbarred, inference.sweeps=4]
  default: [model=voice]
