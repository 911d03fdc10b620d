_target_: mtlm.systems.Beam
