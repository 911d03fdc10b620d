_target_: mtlm.datasets.sequencer.Recordings
root: ${data_home}/piano
library: ${data_home}/library/piano
