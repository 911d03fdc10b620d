_target_: mtlm.datasets.sequencer.Mixes
root: ${data_home}/piano
library: ${data_home}/library/piano
