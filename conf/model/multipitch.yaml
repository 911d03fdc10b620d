_target_: mtlm.systems.multipitch.MultipitchTranscriber
