# @package _global_
# The conditions of Kapanci and Pfeffer (2005), and the default, which adds the metrical model's bar lines.
# To keep the run short, SSVD gives every eighth recording; `mtlm run model=voice data=ssvd` takes them all.
sets:
  ssvd: [data=ssvd, data.every=8]
  voice: [data=voice]
  palestrina: [data=palestrina]
generated_sets:
  generated: [data=voice_generated]
conditions:
  rounding: [model=voice_unbarred, inference=rounding]
  fixed segmentation: [model=voice_unbarred, model.fixed_segmentation=true]
  no rhythm prior: [model=voice_unbarred, model.rhythm_prior=false]
  no pitch prior: [model=voice_unbarred, model.pitch_prior=false]
  full: [model=voice_unbarred]
  default: [model=voice]
published:
  fixed segmentation: &chains [inference.sweeps=250, inference.chains=20, inference.start=rounding]
  no rhythm prior: *chains
  no pitch prior: *chains
  full: *chains
