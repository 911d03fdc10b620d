_target_: mtlm.observation.singing.F0Model
