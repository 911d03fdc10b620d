_target_: mtlm.datasets.piano.PianoClips
root: ${data_home}/piano
