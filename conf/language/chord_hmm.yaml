# Learned from the piece alone.
_target_: mtlm.language.chords.ChordHMM
