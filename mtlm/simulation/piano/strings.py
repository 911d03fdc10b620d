"""Struck and plucked notes to dry sound. Each call draws its own voicing, dampers, pedal and action noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import fft, signal

from mtlm.music import Notes
from mtlm.simulation.piano.instruments import KEYS, RATE, Instrument, hz, nearest

STEP = 80
"""The samples from one point of an envelope to the next."""

_HIGHEST_DAMPER = 89
_QUICK = np.unique([fft.next_fast_len(size, real=True) for size in range(1000, 24 * RATE, 50)])
_RAMP = np.arange(STEP, dtype=np.float32) / STEP


class _Voicing(NamedTuple):
    """How one key departs from its samples, at every touch."""

    pitch: float
    source: float
    gains: np.ndarray
    beating: np.ndarray
    beat_rate: float
    decay: float


def strokes(instrument: Instrument, seconds: float, rng: Generator) -> torch.Tensor:
    """The dry start [88, N] of every key at a medium touch."""
    length = round(seconds * RATE)
    starts = [_voice(instrument.notes, _voicing(key, 0, 0, rng), 2 * length).mean(0)[:length] for key in KEYS]
    return torch.from_numpy(np.stack([np.pad(start, (0, length - len(start))) for start in starts]))


def smoothly(points: np.ndarray) -> np.ndarray:
    """An envelope's `points` [P], joined by lines: [P * STEP]."""
    points = points.astype(np.float32)
    return (points[:, None] + np.diff(points, append=points[-1:])[:, None] * _RAMP).ravel()


def strike(
    notes: Notes, pedal: Sequence[tuple[float, float]], instrument: Instrument, length: int, rng: Generator
) -> np.ndarray:
    """The sound [length] of `notes`. With no `pedal`, each is damped at its offset."""
    mix = np.zeros(length + 12 * RATE, np.float32)
    cents, stretch, mistuning = rng.normal(0, 5), rng.uniform(-0.1, 0.3), rng.uniform(1, 4 + 5 * (rng.random() < 0.15))
    unevenness, scaling = rng.uniform(0.5, 5.5), rng.normal(0, 1.5)
    damper_s, damper_delay_s = np.exp(rng.uniform(-4.3, -2.5)), rng.uniform(-0.008, 0.03)
    leak, touch_power = 10 ** rng.uniform(-2.8, -1.3), rng.uniform(1.6, 2.4)
    register, thin_top = rng.normal(-0.002, 0.007), rng.uniform(0, 0.04)
    knocks = _knocks(rng) * instrument.is_piano
    thump, clack = 10 ** rng.uniform(-2, -0.3), 10 ** rng.uniform(-2.6, -1)
    grip = _grip(pedal, len(mix) // STEP, rng)
    onsets, pitches, offsets = notes.onset_s.numpy(), notes.pitch.numpy(), notes.offset_s.numpy()
    releases = notes.release_s.numpy() if pedal and notes.release_s is not None else offsets
    velocities = np.full(len(notes), 60) if notes.velocity is None else notes.velocity.numpy()
    touches, harder = instrument.touches, rng.normal(0, 8)
    for pitch in np.unique(pitches).tolist():
        own, voices = np.flatnonzero(pitches == pitch), {}
        tuned = pitch + (cents + stretch * (pitch - 64) + rng.normal(0, mistuning)) / 100
        voicing, needed = _voicing(tuned, scaling, unevenness, rng), round(((offsets - onsets)[own].max() + 1) * RATE)
        level = np.exp(register * (pitch - 60) - thin_top * max(pitch - 80, 0) + rng.normal(0, 0.13))
        fall_s = 0.4 if pitch > _HIGHEST_DAMPER else damper_s * 2 ** ((60 - pitch) / 30) * rng.lognormal(0, 0.25)
        for index in own:
            velocity, start = velocities[index], round(onsets[index] * RATE)
            layer = nearest(list(touches), velocity + harder + rng.normal(0, 4))
            if layer not in voices:
                voices[layer] = _voice(touches[layer], voicing, needed)
            dark, bright = voices[layer]
            damped_s = releases[index] - onsets[index] + damper_delay_s * rng.uniform(0.5, 1.5)
            again = onsets[own][onsets[own] > onsets[index]] - onsets[index]
            envelope = _envelope(grip[start // STEP :][: len(dark) // STEP], damped_s, fall_s, leak, again, rng)
            blend = np.float32(np.clip(0.9 + 0.9 * np.log(max(velocity + harder, 8) / layer), 0, 1.5))
            gain = np.exp(touch_power * ((velocity / 60) ** 0.5 - 1) / 0.5)
            sound = dark[: len(envelope) * STEP] * (1 - blend) + bright[: len(envelope) * STEP] * blend
            sound *= smoothly(envelope * gain * level * rng.choice([-1, 1]))
            mix[start : start + len(sound)] += sound
            for place, size in ((start, thump * gain), (round((releases[index] + 0.02) * RATE), clack)):
                mix[place : place + knocks.shape[1]] += size * rng.lognormal(0, 0.4) * rng.choice(knocks)
    # The pedal, the stool and the page.
    loudness, tread = mix[:length].std() or 1.0, 10 ** rng.uniform(-2.2, -0.5)
    noises = [(time_s, tread) for span in pedal for time_s in span]
    noises += [(rng.uniform(0, length / RATE), 10 ** rng.uniform(-1.8, -0.2)) for _ in range(length // RATE // 5)]
    for time_s, size in noises:
        place = round(time_s * RATE)
        mix[place : place + knocks.shape[1]] += loudness * size * rng.lognormal(0, 0.4) * rng.choice(knocks)
    mix = mix[:length]
    return mix + _resonance(mix, smoothly(1 - grip)[:length], instrument, rng) if pedal else mix


def _grip(pedal: Sequence[tuple[float, float]], points: int, rng: Generator) -> np.ndarray:
    """How firmly the dampers lie on the strings [points], from 0 to 1.

    The foot takes time, and does not always come right up. So a quick or a half change lets the bass ring on.
    """
    if not pedal:
        return np.ones(points, np.float32)
    times = np.ravel(pedal)
    stage = np.searchsorted(times, np.arange(points) * STEP / RATE)
    half = (rng.random(len(times) + 1) < rng.beta(0.5, 1.5)) * rng.uniform(0.15, 0.45, len(times) + 1)
    depth = np.where(stage % 2, rng.uniform(0.65, 1, len(half))[stage], half[stage])
    window = signal.windows.hann(2 * rng.integers(8, 28) + 1)
    depth = np.convolve(depth, window / window.sum(), "same")
    return (((rng.uniform(0.47, 0.68) - depth) / 0.3).clip(0, 1) ** 1.5).astype(np.float32)


def _envelope(
    grip: np.ndarray, damped_s: float, fall_s: float, leak: float, again_s: np.ndarray, rng: Generator
) -> np.ndarray:
    """The points of one note's gain, until it is silent. A string struck again loses most of its old motion."""
    time = np.arange(len(grip), dtype=np.float32) * (STEP / RATE)
    held_s = (grip * (time > damped_s)).cumsum() * (STEP / RATE)
    gain = (1 - leak) * np.exp(-np.minimum(held_s / fall_s, 30)) + leak * np.exp(-4 * held_s)
    gain *= rng.uniform(0.05, 0.65) ** np.searchsorted(again_s, time).clip(max=9)
    gain *= ((time[-1] - time) / min(0.7, time[-1] / 2)).clip(max=1)
    return gain[: 1 + (gain > 4e-4).sum()]


def _resonance(dry: np.ndarray, free: np.ndarray, instrument: Instrument, rng: Generator) -> np.ndarray:
    """What the other strings add while they are `free` [N]: they ring at their own partials."""
    response = np.zeros(2 * RATE, np.float32)
    for pitch, note in instrument.notes.items():
        delay = rng.integers(RATE // 100)
        ringing = note.numpy()[RATE // 10 :][: len(response) - delay]
        response[delay : delay + len(ringing)] += rng.normal() * min(1, 2 ** ((60 - pitch) / 24)) * ringing
    response += response.std() * rng.uniform(0, 1) * rng.standard_normal(len(response), np.float32)
    response *= np.linspace(1, 0, len(response), dtype=np.float32) ** 2
    wet = signal.fftconvolve(dry * free, response)[: len(dry)] * free
    return wet * np.float32(10 ** (rng.uniform(-32, -12) / 20) * (dry * free).std() / (wet.std() or 1))


def _voicing(pitch: float, scaling: float, spread_db: float, rng: Generator) -> _Voicing:
    partials = int(RATE / 2 / hz(pitch)) + 3
    gains = 10 ** (rng.normal(0, spread_db, partials) / 20)
    # The second partial of a real string often outweighs the first, and each partial swells and fades by itself.
    gains[:2] *= 10 ** (-rng.uniform(0, spread_db) / 20)
    beating = rng.normal(0, spread_db / 11, partials)
    source = pitch + scaling + rng.normal(0, 1)
    return _Voicing(pitch, source, gains, beating, rng.uniform(1, 9), rng.uniform(-0.15, 0.5))


def _voice(samples: dict[int, torch.Tensor], voicing: _Voicing, needed: int) -> np.ndarray:
    """A soft and a hard stroke [2, N] of one key: a nearby sample, retuned, with a new gain for each partial."""
    source, fundamental = nearest(list(samples), voicing.source), hz(voicing.pitch)
    ratio = 2 ** (np.clip(source - voicing.pitch, -18, 48) / 12)
    sample = samples[source].numpy()[: round(min(needed, 8 * RATE) / ratio)]
    # Retuning changes the transform's length. Of the lengths that are quick, take the pair nearest to the ratio.
    sizes = _QUICK[np.searchsorted(_QUICK, len(sample) + RATE // 20) :][:24]
    lengths = _QUICK[np.abs(_QUICK / sizes[:, None] / ratio - 1).argmin(1)]
    best = (np.abs(lengths / sizes / ratio - 1) + 0.002 * sizes / sizes[0]).argmin()
    size, length = int(sizes[best]), int(lengths[best])
    spectrum = fft.rfft(sample, size)[: length // 2 + 1]
    frequency = np.arange(0, len(spectrum), 8, dtype=np.float32) * (RATE / length)
    partials = np.arange(len(voicing.gains))
    gains, beating = (np.interp(frequency / fundamental, partials, each) for each in (voicing.gains, voicing.beating))
    mellow = gains / (1 + (frequency / (500 + 1.5 * fundamental)) ** 2)
    filters = np.stack([mellow, gains, mellow * beating]).astype(np.float32).repeat(8, 1)[:, : len(spectrum)]
    waves = fft.irfft(spectrum * filters, length)
    time = np.arange(min(length, len(sample) * length // size), dtype=np.float32) / RATE
    strokes = waves[:2, : len(time)] + waves[2, : len(time)] * np.sin(np.float32(voicing.beat_rate) * time)
    strokes *= np.exp(np.float32(-voicing.decay) * time)
    return strokes / strokes[:, : RATE // 5].std(1, keepdims=True)


def _knocks(rng: Generator, count: int = 6) -> np.ndarray:
    """Thuds [count, N] of one soundboard, as loud at their start as a note is."""
    time = np.arange(RATE // 3) / RATE
    noise = rng.normal(size=len(time)) + 0.6 * rng.normal(size=(count, len(time)))
    thuds = signal.lfilter(*signal.butter(1, [rng.uniform(40, 120), rng.uniform(200, 900)], "band", fs=RATE), noise)
    return (thuds / thuds.std() * np.exp(-time / rng.uniform(0.01, 0.06))).astype(np.float32)
