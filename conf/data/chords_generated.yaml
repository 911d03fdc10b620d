# Pieces composed by rules, with their chords.
_target_: mtlm.datasets.generated.GeneratedChords
bars: 16
