_target_: mtlm.systems.multipitch.MaskedNMFTranscriber
