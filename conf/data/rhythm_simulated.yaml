# Unseen pop melodies under the paper's timing noise. The tempo drifts about as much as the real pianists' does;
# data.timing.drift=0.06, the paper's setting for decoding, moves it by a tenth at every note.
_target_: mtlm.datasets.rhythm.SimulatedMelodies
root: ${data_home}/melodies/dev.csv.gz
timing:
  _target_: mtlm.observation.rhythm.GaussianTiming
  drift: 0.01
