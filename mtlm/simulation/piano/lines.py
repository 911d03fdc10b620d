"""Bowed and blown lines to dry sound. Each call draws a player: attacks, slurs, intonation, vibrato and swells."""

from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from mtlm.music import Notes
from mtlm.simulation.piano.instruments import RATE, Instrument, nearest
from mtlm.simulation.piano.strings import STEP, smoothly

_FINER = 3
"""Samples are read between their points, so they are first brought to this many times their rate."""
_LOOP_START_S = 0.4


def sustain(line: Notes, instrument: Instrument, length: int, rng: Generator) -> np.ndarray:
    """The sound [length] of one player's notes, which do not overlap."""
    mix = np.zeros(length + RATE, np.float32)
    attack_s, fall_s, swell = np.exp(rng.uniform(-4.6, -2.2)), np.exp(rng.uniform(-4.6, -3)), rng.uniform(0.05, 0.4)
    vibrato = (rng.random() < 0.6) * min(rng.exponential(0.2), 0.75)
    speed, tuning, intonation = rng.uniform(4.5, 7), rng.normal(0, 0.06), rng.uniform(0.02, 0.13)
    slide_s, scoop, breath = rng.exponential(0.008), rng.exponential(0.2), 10 ** rng.uniform(-3, -1.2)
    scaling, before = rng.normal(0, 1.5), None
    for note, following in zip(line, [*list(line)[1:], None], strict=True):
        held_s, start = note.offset_s - note.onset_s, max(0, round((note.onset_s - rng.uniform(0, 0.015)) * RATE))
        time = np.arange(0, held_s + 0.3, STEP / RATE)
        slurred = before is not None and note.onset_s - before.offset_s < 0.004 and before.pitch != note.pitch
        depth = vibrato * rng.lognormal(0, 0.3) * (time / rng.uniform(0.05, 0.4)).clip(max=1)
        wave = np.sin(2 * np.pi * speed * rng.lognormal(0, 0.05) * time + rng.uniform(0, 7))
        pitch = note.pitch + tuning + np.clip(rng.normal(0, intonation), -0.3, 0.3) + depth * wave
        pitch += 0.4 * intonation * _wavering(time, 0.15, rng)
        if before is not None and slurred:
            pitch += np.clip(before.pitch - note.pitch, -3, 3) / 2 * np.exp(-time / (slide_s + 1e-3))
        else:
            pitch += scoop * rng.normal(-0.5, 1) * np.exp(-time / rng.uniform(0.015, 0.06))
        if following is not None and following.onset_s - note.offset_s < 0.004:
            towards = np.exp(np.minimum(time - held_s, 0) / (slide_s + 1e-3))
            pitch += np.clip(following.pitch - note.pitch, -3, 3) / 2 * towards
        rise = 1 - np.exp(-((time / (attack_s * rng.lognormal(0, 0.4) * (0.6 if slurred else 1))) ** 1.3))
        ending = (time - held_s + 0.02).clip(0) / (fall_s * rng.lognormal(0, 0.3))
        taper = 1 - rng.uniform(0, 0.75) * ((time - held_s) / rng.uniform(0.04, 0.25) + 1).clip(0, 1)
        gain = rise * taper * np.exp(swell * _wavering(time, 0.35, rng) - ending.clip(max=30) + 0.4 * depth * wave)
        touches, velocity = instrument.touches, note.velocity or 60
        samples = touches[nearest(list(touches), velocity + rng.normal(0, 12))]
        source = nearest(list(samples), note.pitch + scaling)
        skip_s = rng.uniform(0.05, 0.8) if slurred or rng.random() < 0.2 else 0
        sound = _read(_steady(samples[source]), smoothly(2 ** ((pitch - source) / 12)), skip_s)
        sound += breath * rng.standard_normal(len(sound), np.float32) * smoothly(1 + 3 * np.exp(-time / 0.04))
        sound = (sound * smoothly(gain * (velocity / 60) ** 2))[: len(mix) - start]
        mix[start : start + len(sound)] += sound
        before = note
    return signal.fftconvolve(mix[:length], _body(rng))[:length]


def _wavering(time: np.ndarray, step_s: float, rng: Generator) -> np.ndarray:
    knots = np.arange(-rng.uniform(0, step_s), time[-1] + step_s, step_s)
    return np.interp(time, knots, rng.normal(size=len(knots)))


@cache
def _steady(note: object) -> np.ndarray:
    """A note's samples at `_FINER` times the rate, up to its release, and at an even loudness: the player sets that."""
    samples = np.asarray(note)[: 3 * RATE]
    level = np.sqrt(ndimage.uniform_filter1d(np.square(samples), RATE // 12).clip(1e-12))
    stop = np.flatnonzero(level > 0.5 * np.median(level))[-1]
    even = samples / np.maximum(level, 0.1 * np.median(level))
    return signal.resample_poly(even[: max(stop, RATE // 2)], _FINER, 1).astype(np.float32)


def _read(samples: np.ndarray, speed: np.ndarray, skip_s: float) -> np.ndarray:
    """`samples` played at `speed` [N]. Past their end they run back and forth."""
    place, last = (speed.cumsum(dtype=np.float64) + skip_s * RATE) * _FINER, len(samples) - 2
    if place[-1] > last:
        span = last - min(_LOOP_START_S * RATE * _FINER, last / 2)
        place = np.where(place > last, last - span + np.abs((place - last) % (2 * span) - span), place)
    whole = place.astype(np.int32)
    return samples[whole] + (place - whole).astype(np.float32) * (samples[whole + 1] - samples[whole])


def _body(rng: Generator) -> np.ndarray:
    """The response of an instrument's body, whose resonances give each partial a gain that moves with the pitch."""
    time = np.arange(RATE // 25) / RATE
    ringing = rng.normal(size=len(time)) * np.exp(-time / rng.uniform(0.001, 0.008))
    ringing *= rng.uniform(0, 1.2) / np.linalg.norm(ringing)
    ringing[0] += 1
    return (ringing / np.linalg.norm(ringing)).astype(np.float32)
