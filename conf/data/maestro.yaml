_target_: mtlm.datasets.piano.Maestro
root: ${data_home}/maestro-v3.0.0
