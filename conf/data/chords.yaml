_target_: mtlm.datasets.chords.LabelledChords
root: ${data_home}/chords
