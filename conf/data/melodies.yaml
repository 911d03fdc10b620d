_target_: mtlm.datasets.singing.Melodies
root: ${data_home}/melodies
