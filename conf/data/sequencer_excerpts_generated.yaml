# Pieces composed by rules, for testing the sequencer's prior.
_target_: mtlm.datasets.generated.GeneratedExcerpts
count: 4
