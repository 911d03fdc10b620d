_target_: mtlm.pipelines.VoiceTranscriber
