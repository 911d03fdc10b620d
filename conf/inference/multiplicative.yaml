_target_: mtlm.systems.multipitch.MultiplicativeUpdates
