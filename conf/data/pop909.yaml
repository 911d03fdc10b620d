_target_: mtlm.datasets.pop909_songs.Pop909
root: ${data_home}/POP909
