# A corpus that mirdata has downloaded: data=mirdata data.name=vocadito data.notes=notes_a1
_target_: mtlm.datasets.mirdata.Mirdata
name: null
root: ${data_home}/${.name}
