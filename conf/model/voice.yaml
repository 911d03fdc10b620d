_target_: mtlm.systems.voice.VoiceTranscriber
