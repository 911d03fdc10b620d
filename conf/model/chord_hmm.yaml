_target_: mtlm.language.chords.ChordHMM
