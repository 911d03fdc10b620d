_target_: mtlm.systems.Gibbs
