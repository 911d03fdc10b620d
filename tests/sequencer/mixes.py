"""A small library and a tune for it."""

import torch

from mtlm.music import Audio, Notes
from mtlm.observation.sequencer import Library, fm_library, play

RATE = 22050


def small_library(pitches=(48, 55, 60, 64, 72)):
    return Library((sound._replace(samples=sound.samples[:RATE]) for sound in fm_library(pitches, RATE).sounds), RATE)


def tune():
    """An octave, a repeated note, notes cut short and soft notes, all off the frame grid."""
    onset_s = torch.tensor([0.0, 0.013, 0.431, 0.617, 0.903, 0.905, 1.377], dtype=torch.float64)
    length_s = torch.tensor([0.8, 0.3, 0.15, 0.5, 0.4, 0.7, 0.2], dtype=torch.float64)
    pitch, velocity = torch.tensor([48, 60, 64, 64, 55, 72, 60]), torch.tensor([127, 90, 100, 80, 110, 60, 75])
    return Notes(onset_s, onset_s + length_s, pitch, velocity=velocity)


def noisy(audio, snr_db=20):
    noise = torch.randn_like(audio.samples) * audio.samples.std() * 10 ** (-snr_db / 20)
    return Audio(audio.samples + noise, audio.sample_rate)


def recording():
    return noisy(play(tune(), small_library(), duration_s=2))
