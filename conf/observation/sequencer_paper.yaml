# Plain magnitudes, and one noise variance.
_target_: mtlm.observation.sequencer.FrameMixture
exponent: 0.0
compression: 1.0
