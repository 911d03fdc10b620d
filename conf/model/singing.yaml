_target_: mtlm.systems.singing.SingingTranscriber
