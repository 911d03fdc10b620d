_target_: mtlm.systems.Viterbi
