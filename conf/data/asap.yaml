# Whole piano performances with their scores: a checkout of CPJKU/asap-dataset. By default its published test split.
_target_: mtlm.datasets.asap.Asap
root: ${data_home}/asap-dataset
