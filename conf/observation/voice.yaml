_target_: mtlm.observation.voice.Performance
