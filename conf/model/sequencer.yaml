_target_: mtlm.systems.sequencer.SequencerTranscriber
