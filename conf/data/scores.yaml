# Written music to train on: data=scores data.root=DIR
_target_: mtlm.datasets.written.Scores
root: null
