_target_: mtlm.observation.sequencer.FrameMixture
