_target_: mtlm.datasets.voice.Palestrina
