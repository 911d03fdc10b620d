# Two-hand pieces composed by rules, under the simulated pianist.
_target_: mtlm.datasets.generated.GeneratedHands
bars: 16
