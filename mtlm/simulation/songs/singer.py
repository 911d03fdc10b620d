"""A source-filter voice that sings a speaker's syllables. Each call draws its own habits, tract and hoarseness."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage, signal

from mtlm.features.f0 import HOP, RATE
from mtlm.simulation.songs.speech import FFT, Speech

_FRAMES_PER_S = RATE // HOP


class Tune(NamedTuple):
    """The notes [N] of one line, in order."""

    onset_s: np.ndarray
    offset_s: np.ndarray
    pitch: np.ndarray


class Delivery(NamedTuple):
    """A line as it is sung, in frames [T] of 10 ms."""

    pitch: np.ndarray
    """Fractional MIDI numbers, also where nothing sounds."""
    place: np.ndarray
    """The frame of the speech, with a fraction."""
    gain: np.ndarray


def wavering(frames: int, step: float, rng: Generator) -> np.ndarray:
    """Smooth noise [frames] of about unit size, which changes within `step` frames."""
    noise = ndimage.gaussian_filter1d(rng.normal(size=frames), step / 2)
    return noise * (np.pi**0.5 * step) ** 0.5


def deliver(tune: Tune, speech: Speech, frames: int, rng: Generator) -> Delivery:
    """Slides, scoops, falls and vibrato, from a choir's to a rock singer's; and a syllable for most notes."""
    loose = rng.lognormal(0, 0.55)
    vibrato, speed, melisma = (rng.random() < 0.6) * rng.exponential(0.3), rng.uniform(4.5, 7), rng.uniform(0, 0.3)
    aim, bends, place, gain = (
        np.full(frames, np.median(tune.pitch) if len(tune.pitch) else 60.0),
        *np.zeros((3, frames)),
    )
    starts = np.sort(_FRAMES_PER_S * (tune.onset_s + rng.normal(-0.02, 0.02, len(tune.pitch)))).round().astype(int)
    stops = (_FRAMES_PER_S * tune.offset_s + rng.normal(0, 4, len(starts))).round().astype(int)
    following = np.r_[starts[1:], frames]
    stops = np.where(stops > following - 6, following, stops)
    clipped = rng.random(len(starts)) < rng.beta(0.7, 3)
    stops = np.where(clipped, starts + (stops - starts) * rng.uniform(0.5, 0.95, len(starts)), stops).astype(int)
    words: list[list[int]] = []
    for start, stop, pitch in zip(starts.clip(0, frames), stops.clip(0, frames), tune.pitch, strict=True):
        if stop - start < 5:
            continue
        age = np.arange(stop - start)
        aim[max(0, start - 4) :] = pitch + np.clip(rng.normal(0, 0.16 * loose), -0.8, 0.8)
        depth = min(vibrato * rng.lognormal(0, 0.4), 1.3) * ((age - rng.uniform(0, 20)) / 15).clip(0, 1)
        bend = depth * np.sin(2 * np.pi * speed * rng.lognormal(0, 0.06) * age / _FRAMES_PER_S)
        bend -= (rng.random() < 0.6) * rng.normal(0.9, 1) * loose * np.exp(-age / rng.uniform(2, 10))
        bend -= (rng.random() < 0.4) * rng.normal(1.2, 1.5) * loose * np.exp(-age[::-1] / rng.uniform(3, 14))
        bends[start:stop] = (bend + rng.normal(0, 0.3 * loose) * (age / len(age) - 0.5)).clip(-7, 5)
        if words and words[-1][1] == start and rng.random() < melisma:
            words[-1][1] = stop
        else:
            words.append([start, stop])
    first = rng.integers(len(speech.syllables))
    for number, (start, stop) in enumerate(words):
        begin, vowel, end = speech.syllables[(first + number) % len(speech.syllables)]
        # The consonants keep their length, if there is room, and the vowel takes the rest.
        size, core = stop - start, rng.uniform(0.5, 2.5)
        head, tail = np.array([vowel - begin - core, end - vowel - core]).clip(0.5) * rng.uniform(0.9, 1.5, 2)
        head, tail = (each * min(1, 0.7 * size / (head + tail)) for each in (head, tail))
        place[start:stop] = np.interp(
            np.arange(size), [0, head, size - tail, size], [begin, vowel - core, vowel + core, end - 1]
        )
        gain[start:stop] = rng.lognormal(0, 0.25) * np.exp(rng.normal(-0.2, 0.4) * np.arange(size) / size)
    # The larynx follows as a damped spring does, and overshoots.
    rate, damping = 2 * np.pi * rng.uniform(4, 9), rng.uniform(0.45, 1)
    spring = signal.bilinear([rate**2], [1, 2 * damping * rate, rate**2], _FRAMES_PER_S)
    pitch = aim[0] + signal.lfilter(*spring, aim - aim[0]) + ndimage.gaussian_filter1d(bends, 1.5)
    pitch += rng.uniform(0.04, 0.14) * loose * wavering(frames, 14, rng) + rng.uniform(0.02, 0.1) * wavering(
        frames, 3, rng
    )
    gain = ndimage.gaussian_filter1d(gain, rng.uniform(0.7, 2)) * np.exp(0.2 * wavering(frames, 100, rng))
    return Delivery(pitch, place.clip(0, len(speech.voiced) - 1.001), gain * np.exp(0.08 * wavering(frames, 5, rng)))


def vocalise(delivery: Delivery, speech: Speech, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """The sound [T * HOP], and in which frames [T] its pitch can be heard."""
    frames, whole = len(delivery.pitch), delivery.place.astype(int)
    part, hz = (delivery.place - whole).astype(np.float32), 440 * 2 ** ((delivery.pitch - 69) / 12)
    tract = speech.tract[whole] + part[:, None] * (speech.tract[whole + 1] - speech.tract[whole])
    voiced = ndimage.gaussian_filter1d(speech.voiced[whole] + part * np.diff(speech.voiced)[whole], 0.6)
    bins = np.arange(FFT // 2 + 1)
    frequency = bins * RATE / FFT + 20
    tract = ndimage.gaussian_filter1d(tract, 0.6, 0)[
        :, (bins * rng.lognormal(0, 0.09)).round().astype(int).clip(max=FFT // 2)
    ]
    # A singer holds the level more evenly than a speaker, and more effort lifts the high harmonics over the first.
    level = np.log(np.exp(2 * tract).sum(1)) / 2
    trend = ndimage.uniform_filter1d(tract, 60, 1)
    tract = trend + rng.uniform(0.55, 1.05) * (tract - trend) - level[:, None]
    level = rng.uniform(0.25, 0.8) * (
        level - np.median(level[delivery.gain > 0.2]) if delivery.gain.max() > 0.2 else level
    )
    effort = rng.uniform(-0.2, 1) + 0.15 * wavering(frames, 40, rng)
    tract += (effort * voiced)[:, None] * np.log(frequency.clip(150, 3200) / 700)
    tract += rng.uniform(0, 1) * np.exp(-(((frequency - rng.uniform(2500, 3600)) / 500) ** 2))
    for knot in np.linspace(0, 8000, 8):
        tract += 0.18 * wavering(frames, 12, rng)[:, None] * np.exp(-(((frequency - knot) / 900) ** 2))
    shape = np.exp(tract) * (frequency / hz[:, None] / 0.8).clip(max=1) ** 2
    gain = delivery.gain * np.exp(level)
    shape *= (gain / np.linalg.norm(shape, axis=1))[:, None]

    rasp = (rng.random() < 0.4) * (rng.uniform(0.1, 0.5) * (wavering(frames, 25, rng) + 0.3)).clip(0, 0.8)
    breathy_hz = np.exp(rng.uniform(7.6, 9.5)) / (1 + 2 * rasp)
    noisy = 1 - voiced[:, None] * (1 - 10 ** rng.uniform(-3.2, -1.5)) / (1 + (frequency / breathy_hz[:, None]) ** 3)
    sources = torch.from_numpy(np.stack([_pulses(hz, rasp, rng), rng.standard_normal(frames * HOP, np.float32)]))
    filters = torch.from_numpy((shape * np.sqrt([1 - noisy, noisy])).astype(np.float32)).mT
    window = torch.hann_window(FFT)
    spectrum = (torch.stft(sources, FFT, HOP, window=window, return_complex=True)[..., :frames] * filters).sum(0)
    return torch.istft(spectrum, FFT, HOP, window=window, length=frames * HOP).numpy(), gain * voiced**2 > 0.13


def _pulses(hz: np.ndarray, rasp: np.ndarray, rng: Generator) -> np.ndarray:
    """A train of pulses with a flat spectrum. A `rasp` [T] makes them uneven, and every other one weaker."""
    place = np.arange(len(hz) * HOP) / HOP
    rate, rasp = (np.interp(place, np.arange(len(hz)), each) for each in (hz.clip(40, 3000), rasp))
    cycles = np.cumsum(rate / RATE)
    number = cycles.round().astype(int)
    jitter, shimmer = rng.normal(size=(2, number[-1] + 1))
    late = (rng.uniform(0, 0.002) + 0.012 * rasp) * jitter[number]
    pulses = np.sinc(((cycles - number + late) * 0.95 * RATE / rate).astype(np.float32))
    pulses *= np.cos(np.pi * (cycles - number).astype(np.float32)) ** 2
    return (pulses * (1 + rasp * (0.6 * (number % 2 - 0.5) + 0.3 * shimmer[number])) * np.sqrt(RATE / rate)).astype(
        np.float32
    )
