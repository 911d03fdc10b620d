# The paper's proposal: semi-supervised with inference=gibbs, supervised with inference=viterbi.
_target_: mtlm.pipelines.RhythmTranscriber
language: rhythm_patterns
timing:
  _target_: mtlm.observation.rhythm.GaussianTiming
cues: null
adapt: false
language_weight: 1.0
