# Pieces composed by rules, and played from the FM library.
_target_: mtlm.datasets.generated.GeneratedMixes
count: 4
bars: 4
