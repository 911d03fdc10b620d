# The paper's timing model.
_target_: mtlm.observation.rhythm.GaussianTiming
