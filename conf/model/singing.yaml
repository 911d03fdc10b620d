_target_: mtlm.pipelines.SingingTranscriber
