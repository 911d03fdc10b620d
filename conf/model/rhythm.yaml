_target_: mtlm.pipelines.RhythmTranscriber
