# Your own files: data=folder data.root=DIR
_target_: mtlm.datasets.folder.Folder
root: null
