_target_: mtlm.systems.sequencer.Pursuit
