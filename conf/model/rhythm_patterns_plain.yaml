# Note patterns without modifications.
_target_: mtlm.pipelines.RhythmTranscriber
language: rhythm_patterns_plain
timing:
  _target_: mtlm.observation.rhythm.GaussianTiming
cues: null
adapt: false
language_weight: 1.0
