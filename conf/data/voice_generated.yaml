# Tunes composed by rules, and sung by the synthesiser.
_target_: mtlm.datasets.generated.GeneratedVoices
bars: 4
