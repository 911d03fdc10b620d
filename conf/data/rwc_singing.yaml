_target_: mtlm.datasets.singing.GridSongs
root: ${data_home}/rwc_singing
