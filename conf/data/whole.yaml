# Whole piano performances as tables, which also give each bar line and metre.
_target_: mtlm.datasets.rhythm.PlayedPieces
root: ${data_home}/whole
