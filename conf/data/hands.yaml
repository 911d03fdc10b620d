# Piano performances with both hands, and their scores.
_target_: mtlm.datasets.rhythm.PlayedPieces
root: ${data_home}/hands
