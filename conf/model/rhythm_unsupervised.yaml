# Note patterns with modifications, learned from the piece alone.
_target_: mtlm.pipelines.RhythmTranscriber
language:
  _target_: mtlm.language.rhythm.PatternModel
timing:
  _target_: mtlm.observation.rhythm.GaussianTiming
cues: null
adapt: false
language_weight: 1.0
