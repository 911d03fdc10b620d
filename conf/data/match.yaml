_target_: mtlm.datasets.match.MatchFiles
root: ${data_home}/match
