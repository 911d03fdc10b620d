seed: 0
model:
  _target_: mtlm.systems.rhythm.RhythmTranscriber
  language: mine.safetensors
  timing:
    _target_: mtlm.observation.rhythm.GaussianTiming
    drift: 0.06
    noise: 0.02
    outliers: 1.0e-06
    slowest: 40.0
    fastest: 200.0
    steps: 18
  cues: null
  adapt: false
  language_weight: 1.0
  hands: null
inference:
  _target_: mtlm.systems.methods.Viterbi
data:
  _target_: mtlm.datasets.folder.Folder
  root: takes
  system: rhythm
  library: null
task:
  _target_: mtlm.cli.tasks.Task
