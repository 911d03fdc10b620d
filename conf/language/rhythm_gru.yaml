_target_: mtlm.systems.rhythm.NeuralRhythmModel
network: rhythm_gru
