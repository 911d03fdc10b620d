_target_: mtlm.cli.training.PianoTraining
