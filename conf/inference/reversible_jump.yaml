_target_: mtlm.systems.voice.ReversibleJump
