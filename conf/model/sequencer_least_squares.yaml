# Non-negative least squares on plain magnitudes, with inference=posterior_mode.
_target_: mtlm.systems.sequencer.SequencerTranscriber
language:
  _target_: mtlm.language.sequencer.PooledPrior
  sparsity: false
  continuation: false
  position: false
  similarity: false
observation:
  _target_: mtlm.observation.sequencer.FrameMixture
  exponent: 0.0
  compression: 1.0
