# Recordings of the simulated pianist on a synthetic piano.
_target_: mtlm.datasets.generated.GeneratedPiano
count: 4
bars: 4
