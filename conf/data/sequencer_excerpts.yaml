_target_: mtlm.datasets.sequencer.Excerpts
root: ${data_home}/chords
