_target_: mtlm.systems.singing.NeuralMelodyModel
network: singing_gru
