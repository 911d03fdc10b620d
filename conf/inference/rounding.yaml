_target_: mtlm.systems.voice.Rounding
