# Written tunes composed by rules, for measuring a language model.
_target_: mtlm.datasets.generated.GeneratedMelodies
bars: 16
