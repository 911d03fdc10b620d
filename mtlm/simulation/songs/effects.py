"""A studio's effects. Each call draws its own settings, from distributions that were set by hand.

Every effect takes a sound [N] at `RATE` and gives one of the same length.
"""

import numpy as np
import torch
from numpy.random import Generator
from scipy import fft, ndimage, signal

from mtlm.features.f0 import HOP, RATE
from mtlm.music import Audio
from mtlm.simulation.piano.sound import background, coded, microphone, room
from mtlm.simulation.songs.singer import filtered, wavering
from mtlm.simulation.songs.speech import FFT

_OUTPUT_GAIN = 0.05
"""The factor on a mix of about unit power, which keeps its peaks within full scale."""


def from_db(level_db: float) -> float:
    """The factor on an amplitude."""
    return float(10 ** (level_db / 20))


def levelled(sound: np.ndarray) -> np.ndarray:
    """`sound` at unit power, unless it is silent."""
    return sound / (sound.std() or 1)


def in_room(sound: np.ndarray, wet_db: float, rng: Generator) -> np.ndarray:
    """An equaliser, and a reverberation at about `wet_db` against the direct sound, which may come 80 ms late."""
    response = room(rng, 2.8)
    tail = response[1:] * from_db(min(rng.normal(wet_db, 6), 0)) / np.linalg.norm(response[1:])
    delay = (rng.random() < 0.3) * rng.integers(RATE // 12)
    response = np.r_[1, np.zeros(delay), tail].astype(np.float32)

    size = fft.next_fast_len(len(sound) + len(response), real=True)
    spectrum = fft.rfft(sound.astype(np.float32), size) * fft.rfft(response, size) * microphone(size // 2 + 1, rng)
    return fft.irfft(spectrum, size)[: len(sound)]


def echoed(sound: np.ndarray, rng: Generator) -> np.ndarray:
    """One to three repeats, each softer than the last."""
    delay = int(RATE * rng.uniform(0.07, 0.45))
    feedback = rng.uniform(0.08, 0.35)
    wet = sound.copy()
    for repeat in range(1, rng.integers(2, 5)):
        wet[repeat * delay :] += feedback**repeat * sound[: -repeat * delay]
    return wet


def chorused(sound: np.ndarray, rng: Generator) -> np.ndarray:
    """With a copy whose delay swings around 15 ms."""
    sample = np.arange(len(sound))
    depth_s = rng.uniform(0.0005, 0.003)
    rate_hz = rng.uniform(0.3, 2)
    delay = RATE * (0.015 + depth_s * np.sin(2 * np.pi * rate_hz * sample / RATE))
    return sound + rng.uniform(0.4, 1) * np.interp(sample - delay, sample, sound)


def overdriven(sound: np.ndarray, rng: Generator) -> np.ndarray:
    """A guitar amplifier: clipping, and a loudspeaker's passband."""
    driven = np.tanh(levelled(sound) * np.exp(rng.uniform(-0.5, 2.8)) + 0.2) - np.tanh(0.2)
    loudspeaker = signal.butter(2, [90, rng.uniform(2500, 6000)], "band", fs=RATE)
    return signal.lfilter(*loudspeaker, driven)


def swept(sound: np.ndarray, rng: Generator) -> np.ndarray:
    """A resonant low-pass filter whose corner moves: a wah-wah pedal, or a synthesiser's filter."""
    octaves = rng.uniform(0.2, 0.7) * wavering(len(sound) // HOP, rng.uniform(20, 200), rng)
    corner_hz = rng.uniform(700, 2500) * 2**octaves
    ratio = fft.rfftfreq(FFT, 1 / RATE) / corner_hz[:, None]  # [frames, bins]
    magnitude = 1 / np.hypot(1 - ratio**2, ratio / rng.uniform(1, 5))
    return filtered(sound[None], magnitude[None])


def ducked(sound: np.ndarray, beat_s: np.ndarray, rng: Generator) -> np.ndarray:
    """Turned down at each beat, as by a compressor that listens to the bass drum."""
    time_s = np.arange(len(sound)) / RATE
    age_s = time_s - beat_s[(np.searchsorted(beat_s, time_s) - 1).clip(0)]
    return sound * (1 - rng.uniform(0.4, 0.9) * np.exp(-age_s.clip(0) / rng.uniform(0.05, 0.2)))


def compressed(sound: np.ndarray, rng: Generator) -> np.ndarray:
    """A compressor, for a `sound` of about unit power."""
    power = ndimage.uniform_filter1d(np.square(sound), int(RATE * rng.uniform(0.01, 0.3)))
    return sound * (power.clip(0) + rng.uniform(0.1, 0.6)) ** -rng.uniform(0.1, 0.4)


def mastered(sound: np.ndarray, rng: Generator) -> Audio:
    """A mix as it is released: over background noise, and at times compressed, clipped or through a lossy codec."""
    sound = sound + from_db(-rng.uniform(22, 70)) * background(len(sound), rng)
    if rng.random() < 0.5:
        sound = compressed(sound, rng)
    if rng.random() < 0.25:
        ceiling = rng.uniform(1.5, 4) * sound.std()
        sound = ceiling * np.tanh(sound / ceiling)
    samples = (_OUTPUT_GAIN * sound).astype(np.float32)
    if rng.random() < 0.2:
        samples = coded(samples.clip(-1, 1), rng)
    return Audio(torch.from_numpy(samples), RATE)
