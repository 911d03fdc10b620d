# The paper's note bigram HMM.
_target_: mtlm.pipelines.RhythmTranscriber
language: rhythm_markov
timing:
  _target_: mtlm.observation.rhythm.GaussianTiming
cues: null
adapt: false
language_weight: 1.0
