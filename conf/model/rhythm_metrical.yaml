# The paper's metrical HMM.
_target_: mtlm.pipelines.RhythmTranscriber
language: rhythm_metrical
timing:
  _target_: mtlm.observation.rhythm.GaussianTiming
cues: null
adapt: false
language_weight: 1.0
