# No freedom at a sound's first frame.
_target_: mtlm.language.sequencer.PooledPrior
attack: null
rank: null
