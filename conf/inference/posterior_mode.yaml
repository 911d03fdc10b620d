_target_: mtlm.systems.sequencer.PosteriorMode
