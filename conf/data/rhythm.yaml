# Melodies played by concert pianists, with their scores.
_target_: mtlm.datasets.rhythm.PlayedMelodies
root: ${data_home}/rhythm
