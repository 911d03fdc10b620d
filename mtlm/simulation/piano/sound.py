"""Dry audio to a recording. Each call draws its own room, microphone, background noise and codec.

The ranges of the draws were set by hand. Shapes: N samples at `RATE`.
"""

import io

import numpy as np
import soundfile
import torch
from numpy.random import Generator
from scipy import fft, ndimage, signal

from mtlm.music import Audio, Notes
from mtlm.simulation.piano.instruments import RATE, Instrument
from mtlm.simulation.piano.strings import strike

_CODED = 0.15
"""The share of recordings that pass through a lossy codec."""
_COMPRESSED = 0.1
"""The share that pass through a compressor, or the automatic gain of a telephone."""
_OUTPUT_GAIN = 0.03
"""The factor on a signal of unit RMS, which keeps its peaks within full scale."""
_LOG_60_DB = 6.9
"""ln(1000): a room's amplitude falls by 60 dB in its reverberation time."""


def record(notes: Notes, instrument: Instrument, seconds: float, rng: Generator) -> tuple[Audio, Notes]:
    """A recording, `seconds` long, of `notes` played with no pedal, and those notes as its labels."""
    dry = strike(notes, (), instrument, round(seconds * RATE), rng)
    return in_a_room(dry, rng), notes


def in_a_room(dry: np.ndarray, rng: Generator, longest_s: float = 2.8) -> Audio:
    """`dry` [N] as recorded in anything from a booth to a hall with a reverberation time of `longest_s`."""
    size = fft.next_fast_len(len(dry) + 3 * RATE, real=True)
    spectrum = fft.rfft(dry, size) * fft.rfft(room(rng, longest_s), size)
    spectrum *= microphone(len(spectrum), rng)
    wet = fft.irfft(spectrum, size)[: len(dry)]
    wet /= wet.std() or 1

    snr_db = rng.uniform(20, 70)
    mix = wet + np.float32(10 ** (-snr_db / 20)) * background(len(wet), rng)
    if rng.random() < _COMPRESSED:
        window = int(RATE * rng.uniform(0.05, 1))
        power = ndimage.uniform_filter1d(np.square(mix), window)
        mix = mix * (power.clip(0) + 0.03) ** -rng.uniform(0.1, 0.3)

    mix = (_OUTPUT_GAIN * mix).astype(np.float32)
    if rng.random() < _CODED:
        mix = coded(mix, rng)
    return Audio(torch.from_numpy(mix), RATE)


def room(rng: Generator, longest_s: float) -> np.ndarray:
    """An impulse response: the direct sound, early reflections, and a tail whose treble dies first."""
    reverberation_s = np.exp(rng.uniform(np.log(0.25), np.log(longest_s)))
    time = np.arange(round(reverberation_s * RATE)) / RATE

    # The tail is noise, split at 1,500 Hz into two bands with their own decays.
    noise = rng.normal(size=len(time))
    bass = signal.lfilter(*signal.butter(1, 1500, fs=RATE), noise)
    decay = np.exp(-_LOG_60_DB * time / reverberation_s)
    build_up = np.minimum(time / rng.uniform(0.005, 0.03), 1)
    response = (bass * decay + (noise - bass) * decay**1.6) * build_up
    tail_db = rng.uniform(-18, 6)  # against the direct sound
    response *= 10 ** (tail_db / 20) / np.sqrt(np.square(response).sum())

    delays = rng.integers(RATE // 1000, RATE // 40, 5)  # five reflections, from 1 to 25 ms
    response[delays] += rng.normal(0, rng.uniform(0.05, 0.3), 5)
    response[0] = 1
    return response.astype(np.float32)


def microphone(bins: int, rng: Generator) -> np.ndarray:
    """Gains [bins] from 0 Hz to the Nyquist frequency: a tilt, bumps, and limits at both ends."""
    knots_hz = np.geomspace(25, RATE / 2, 200)
    octave = np.log2(knots_hz / 500)
    tilt_db = rng.normal(-0.3, 1.6) * octave
    bumps_db = np.interp(octave, np.linspace(-4.4, 4, 12), rng.normal(0, 2.6, 12))

    top_hz = rng.uniform(3400, 7000) if rng.random() < 0.1 else RATE
    bottom_hz = np.exp(rng.uniform(np.log(25), np.log(200)))
    attenuation = np.sqrt((1 + (bottom_hz / knots_hz) ** 4) * (1 + (knots_hz / top_hz) ** 60))

    gain = 10 ** ((tilt_db + bumps_db) / 20) / attenuation
    return np.interp(np.linspace(0, RATE / 2, bins), knots_hz, gain).astype(np.float32)


def background(length: int, rng: Generator) -> np.ndarray:
    """Rumble, hiss and mains hum [length], of about unit power."""
    white = rng.standard_normal(length, np.float32)
    rumble = signal.lfilter([1], [1, -rng.uniform(0.9, 0.998)], white)

    period = RATE // 10  # holds 5 cycles of 50 Hz, or 6 of 60 Hz
    harmonic = np.arange(1, 7)
    phase = 2 * np.pi * rng.choice([5, 6]) * harmonic[:, None] * np.arange(period) / period
    hum = np.resize(rng.normal(0, 0.3, len(harmonic)) / harmonic @ np.sin(phase), length)

    hiss = 10 ** rng.uniform(-2, -0.3) * white
    has_hum = rng.random() < 0.3
    return (rumble / rumble.std() + hiss + has_hum * hum).astype(np.float32)


def coded(samples: np.ndarray, rng: Generator) -> np.ndarray:
    """`samples` [N] through MP3 or Vorbis and back. Neither shifts them in time."""
    codec = ("MP3", "OGG")[rng.integers(2)]
    file = io.BytesIO()
    soundfile.write(file, samples, RATE, format=codec, compression_level=rng.uniform(0.4, 0.95))
    file.seek(0)
    return np.resize(soundfile.read(file, dtype="float32")[0], len(samples))
