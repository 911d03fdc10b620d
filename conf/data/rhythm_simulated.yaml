# Unseen pop melodies, played by the timing model of the paper.
_target_: mtlm.datasets.rhythm.SimulatedMelodies
root: ${data_home}/melodies/dev.csv.gz
