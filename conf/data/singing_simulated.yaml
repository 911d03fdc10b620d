_target_: mtlm.datasets.singing.SimulatedSinging
