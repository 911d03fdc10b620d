_target_: mtlm.systems.multipitch.MaskedNMFTranscriber
language:
  _target_: mtlm.language.chords.ChordHMM
  change: 0
