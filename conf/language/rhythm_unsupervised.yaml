# Note patterns with modifications, learned from the piece alone.
_target_: mtlm.language.rhythm.PatternModel
