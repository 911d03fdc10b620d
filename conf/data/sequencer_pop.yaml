_target_: mtlm.datasets.sequencer.Mixes
root: ${data_home}/chords
library: ${data_home}/library/piano
