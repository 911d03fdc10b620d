_target_: mtlm.datasets.piano.Maps
root: ${data_home}/MAPS
