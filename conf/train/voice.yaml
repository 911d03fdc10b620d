# @package _global_
# The voice system's note values, intervals and scale degrees.
defaults:
  - override /model: voice
  - override /data: melodies_generated
train:
  _target_: mtlm.cli.training.VoiceTraining
  language:
    _target_: mtlm.language.voice.MelodyModel
