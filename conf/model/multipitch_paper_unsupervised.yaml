_target_: mtlm.systems.multipitch.MaskedNMFTranscriber
language: chord_hmm_unsupervised
