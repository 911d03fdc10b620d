_target_: mtlm.datasets.vocadito.Vocadito
root: ${data_home}/vocadito
