# The model as Albrecht and Šmídl give it: plain magnitudes, one noise variance, and no freedom at a sound's first frame.
_target_: mtlm.systems.sequencer.SequencerTranscriber
language:
  _target_: mtlm.language.sequencer.PooledPrior
  attack: null
  rank: null
observation:
  _target_: mtlm.observation.sequencer.FrameMixture
  exponent: 0.0
  compression: 1.0
