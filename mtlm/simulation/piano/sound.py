"""Dry sound to a recording. Each call draws its own room, microphone, background and codec."""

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


def record(notes: Notes, instrument: Instrument, seconds: float, rng: Generator) -> tuple[Audio, Notes]:
    """The recording of struck `notes`, and the notes as it holds them."""
    return in_a_room(strike(notes, (), instrument, round(seconds * RATE), rng), rng), notes


def in_a_room(dry: np.ndarray, rng: Generator, longest_s: float = 2.8) -> Audio:
    """`dry` as a microphone hears it, in anything from a booth to a hall that rings for `longest_s`."""
    size = fft.next_fast_len(len(dry) + 3 * RATE, real=True)
    spectrum = fft.rfft(dry, size) * fft.rfft(room(rng, longest_s), size)
    spectrum *= microphone(len(spectrum), rng)
    wet = fft.irfft(spectrum, size)[: len(dry)]
    wet /= wet.std() or 1
    mix = wet + np.float32(10 ** (-rng.uniform(20, 70) / 20)) * background(len(wet), rng)
    if rng.random() < 0.1:  # The automatic gain of a telephone, or a compressor.
        power = ndimage.uniform_filter1d(np.square(mix), int(RATE * rng.uniform(0.05, 1)))
        mix = mix * (power.clip(0) + 0.03) ** -rng.uniform(0.1, 0.3)
    mix = (0.03 * mix).astype(np.float32)
    return Audio(torch.from_numpy(_coded(mix, rng) if rng.random() < _CODED else mix), RATE)


def room(rng: Generator, longest_s: float) -> np.ndarray:
    """An impulse response: the direct sound, early reflections, and a tail whose treble dies first."""
    reverberation_s = np.exp(rng.uniform(np.log(0.25), np.log(longest_s)))
    time = np.arange(round(reverberation_s * RATE)) / RATE
    noise = rng.normal(size=len(time))
    bass = signal.lfilter(*signal.butter(1, 1500, fs=RATE), noise)
    decay = np.exp(-6.9 * time / reverberation_s)
    response = (bass * decay + (noise - bass) * decay**1.6) * np.minimum(time / rng.uniform(0.005, 0.03), 1)
    response *= 10 ** (rng.uniform(-18, 6) / 20) / np.sqrt(np.square(response).sum())
    response[rng.integers(RATE // 1000, RATE // 40, 5)] += rng.normal(0, rng.uniform(0.05, 0.3), 5)
    response[0] = 1
    return response.astype(np.float32)


def microphone(bins: int, rng: Generator) -> np.ndarray:
    """Gains [bins] from 0 Hz to the Nyquist frequency: a tilt, bumps, and limits at both ends."""
    knots_hz = np.geomspace(25, RATE / 2, 200)
    octave = np.log2(knots_hz / 500)
    decibels = rng.normal(-0.3, 1.6) * octave + np.interp(octave, np.linspace(-4.4, 4, 12), rng.normal(0, 2.6, 12))
    top_hz = rng.uniform(3400, 7000) if rng.random() < 0.1 else RATE
    bottom_hz = np.exp(rng.uniform(np.log(25), np.log(200)))
    gain = 10 ** (decibels / 20) / np.sqrt((1 + (bottom_hz / knots_hz) ** 4) * (1 + (knots_hz / top_hz) ** 60))
    return np.interp(np.linspace(0, RATE / 2, bins), knots_hz, gain).astype(np.float32)


def background(length: int, rng: Generator) -> np.ndarray:
    """Rumble, hiss and mains hum [length], of about unit power."""
    white = rng.standard_normal(length, np.float32)
    rumble = signal.lfilter([1], [1, -rng.uniform(0.9, 0.998)], white)
    period = RATE // 10  # holds whole cycles of both mains frequencies
    cycles = 2 * np.pi * rng.choice([5, 6]) * np.arange(1, 7)[:, None] * np.arange(period) / period
    hum = np.resize(rng.normal(0, 0.3, 6) / np.arange(1, 7) @ np.sin(cycles), length)
    return (rumble / rumble.std() + 10 ** rng.uniform(-2, -0.3) * white + (rng.random() < 0.3) * hum).astype(np.float32)


def _coded(samples: np.ndarray, rng: Generator) -> np.ndarray:
    """Through MP3 or Vorbis and back. Both give the samples back in their places."""
    file, kind = io.BytesIO(), ("MP3", "OGG")[rng.integers(2)]
    soundfile.write(file, samples, RATE, format=kind, compression_level=rng.uniform(0.4, 0.95))
    file.seek(0)
    return np.resize(soundfile.read(file, dtype="float32")[0], len(samples))
