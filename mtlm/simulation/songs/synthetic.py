"""A speaker and a band made of sine waves and noise, for songs where there is no speech or no sound font.

They let a training run anywhere. A network that has learned from them alone is no match for the shipped one.

Shapes: N samples at `RATE`. The numbers here were set by hand.
"""

import numpy as np
import torch
from numpy.random import Generator

from mtlm.features.f0 import RATE
from mtlm.music import Audio
from mtlm.simulation.songs.band import Timed
from mtlm.simulation.songs.session import Session
from mtlm.simulation.songs.speech import Speech, analyse_speech

_VOWELS_HZ = ((730, 1090), (530, 1840), (270, 2290), (570, 840), (300, 870))
"""The first two formants of a, e, i, o and u."""
_BANDWIDTH_HZ = 110
_SYLLABLE_S = 0.25
_SPOKEN_HZ = 125
_PARTIALS = 8
_DRUM_CHANNEL = 9
_DRUM_S = 0.15


def synthetic_speech() -> Speech:
    """A speaker who says each of five vowels twice, on one pitch."""
    time_s = np.arange(round(_SYLLABLE_S * RATE)) / RATE
    harmonic_hz = np.arange(_SPOKEN_HZ, RATE / 4, _SPOKEN_HZ)[:, None]  # [harmonics, 1]
    waves = np.sin(2 * np.pi * harmonic_hz * time_s) * _SPOKEN_HZ / harmonic_hz
    envelope = np.sin(np.pi * time_s / _SYLLABLE_S) ** 2

    syllables = []
    for formants_hz in 2 * _VOWELS_HZ:
        resonances = 1 / (1 + ((harmonic_hz - formants_hz) / _BANDWIDTH_HZ) ** 2)  # [harmonics, 2]
        syllables.append(envelope * ((0.1 + resonances.sum(1)) @ waves))
    return analyse_speech([Audio(torch.from_numpy(np.concatenate(syllables)).float(), RATE)])


class SyntheticSession(Session):
    """A `Session` that needs no `fonts`: pitched notes are decaying harmonics, and drums are bursts of noise."""

    def _play(self, events: list[Timed], seconds: int, rng: Generator) -> np.ndarray:
        sound = np.zeros((2, seconds * RATE), np.float32)
        left = rng.random(16)  # of each MIDI channel
        sounding: dict[tuple[int, int], tuple[float, int]] = {}
        for time_s, message in sorted(events, key=lambda event: event[0]):
            if message.type not in ("note_on", "note_off"):
                continue
            key = (message.channel, message.note)
            if key in sounding:
                onset_s, velocity = sounding.pop(key)
                start = max(round(onset_s * RATE), 0)
                tone = velocity / 1270 * _tone(*key, time_s - onset_s, rng)[: max(sound.shape[1] - start, 0)]
                shares = np.array([[left[message.channel]], [1 - left[message.channel]]])
                sound[:, start : start + len(tone)] += shares * tone
            if message.type == "note_on" and message.velocity:
                sounding[key] = (time_s, message.velocity)
        return sound


def _tone(channel: int, pitch: int, length_s: float, rng: Generator) -> np.ndarray:
    """[N]: one note."""
    if channel == _DRUM_CHANNEL:
        time_s = np.arange(round(_DRUM_S * RATE)) / RATE
        return rng.normal(size=len(time_s)) * np.exp(-5 * time_s / _DRUM_S)
    time_s = np.arange(round(length_s * RATE)) / RATE
    number = np.arange(1, _PARTIALS + 1)[:, None]
    hz = number * 440 * 2 ** ((pitch - 69) / 12)
    partials = np.sin(2 * np.pi * hz * time_s) * np.exp(-number * time_s) / number
    return (partials * (hz < RATE / 2)).sum(0)
