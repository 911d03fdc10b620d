_target_: mtlm.datasets.folder.Example
