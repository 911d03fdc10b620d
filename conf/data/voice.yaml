_target_: mtlm.datasets.voice.LabelledVoices
root: ${data_home}/voice
