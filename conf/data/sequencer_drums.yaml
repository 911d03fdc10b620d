_target_: mtlm.datasets.sequencer.DrumLoops
