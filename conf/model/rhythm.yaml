_target_: mtlm.systems.rhythm.RhythmTranscriber
