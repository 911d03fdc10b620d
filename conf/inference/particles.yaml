_target_: mtlm.systems.rhythm.Particles
