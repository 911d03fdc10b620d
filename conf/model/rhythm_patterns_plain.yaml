# Note patterns without modifications.
_target_: mtlm.systems.rhythm.RhythmTranscriber
language: rhythm_patterns_plain
timing:
  _target_: mtlm.observation.rhythm.GaussianTiming
cues: null
adapt: false
language_weight: 1.0
