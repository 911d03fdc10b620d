_target_: mtlm.language.sequencer.PooledPrior
