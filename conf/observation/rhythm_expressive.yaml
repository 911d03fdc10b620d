_target_: mtlm.observation.rhythm.ExpressiveTiming
