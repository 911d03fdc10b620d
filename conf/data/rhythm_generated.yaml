# Tunes composed by rules, under the paper's timing noise.
_target_: mtlm.datasets.generated.GeneratedLines
