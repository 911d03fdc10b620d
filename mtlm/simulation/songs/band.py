"""A band that accompanies a tune: drums, bass, chords and a lead, as MIDI messages. Each call draws its own style."""

from collections.abc import Iterator
from typing import NamedTuple

import mido
import numpy as np
from numpy.random import Generator

from mtlm.simulation.songs.singer import Tune, wavering

_KITS = (0, 0, 8, 16, 24, 25, 32, 40)
_GUITARS = (24, 25, 25, 26, 27, 27, 28, 29, 29, 30, 30)
_KEYS = (0, 0, 0, 1, 4, 5, 7, 16, 17, 18, 21, 48, 49, 50, 61, 62, 88, 89, 90, 105)
_LEADS = (0, 11, 18, 22, 25, 26, 27, 27, 29, 29, 30, 30, 30, 40, 42, 56, 57, 65, 66, 71, 73, 80, 81)
LONE_LEADS = (*_LEADS, 72, 74, 78, 78, 79)
_DRUMS, _LEAD = 9, 5
_STRINGS = ((0, 7, 12), (0, 7, 12, 16, 19, 24), (12, 16, 19), (0, 7, 16, 19), (7, 12, 16, 22), (4, 7, 12, 14))
"""Voicings of a major chord, in semitones over its root."""

Timed = tuple[float, mido.Message]


class Bars(NamedTuple):
    """The frame of a song."""

    time_s: np.ndarray
    """[bars * sixteenths + 1]: when each sixteenth starts, swing and all."""
    sixteenths: int
    chords: np.ndarray
    """[bars * sixteenths, 2]: the root's pitch class, and 1 for minor."""


def harmonised(
    start: np.ndarray, length: np.ndarray, pitch: np.ndarray, size: int, count: int, rng: Generator
) -> np.ndarray:
    """`Bars.chords` for notes that are timed in sixteenths: in each bar or half, a triad that fits the tune."""
    span = size // 2 if size == 16 and rng.random() < 0.25 else size
    sung = np.zeros((count * size // span, 12))
    np.add.at(sung, ((start // span).astype(int).clip(0, len(sung) - 1), pitch % 12), length.clip(max=6))
    triads = np.array([np.roll(np.isin(range(12), (0, third, 7)), root) for root in range(12) for third in (4, 3)])
    in_key = sung.sum(0) > 0.03 * sung.sum()
    merit = sung @ triads.T / span * 3 + 2.5 * (triads @ in_key.astype(int)) + rng.gumbel(size=(len(sung), 24))
    chosen = merit.argmax(1)
    kept = np.maximum.accumulate(np.arange(len(chosen)) * (rng.random(len(chosen)) > rng.beta(1, 3)))
    return np.c_[chosen[kept] // 2, chosen[kept] % 2].repeat(span, 0)


def accompaniment(bars: Bars, lead: Tune | None, rng: Generator) -> list[Timed]:
    """Guitars and the lead play on the left, so that they can go through an amplifier, and the rest on the right."""
    full, events = rng.random() < 0.8, []
    if full and rng.random() < 0.92:
        events += [*_setting(_DRUMS, rng.choice(_KITS), rng.uniform(85, 127), False, rng), *_drums(bars, rng)]
    if full:
        events += [*_setting(0, int(rng.integers(32, 40)), rng.uniform(75, 120), False, rng), *_bass(bars, rng)]
    for channel in range(1, 1 + rng.integers(1, 4 if full else 3)):
        guitar = rng.random() < 0.6
        events += _setting(channel, rng.choice(_GUITARS if guitar else _KEYS), rng.uniform(60, 105), guitar, rng)
        events += _chords(bars, channel, rng)
    return events if lead is None else events + solo(lead, rng.choice(_LEADS), rng)


def solo(tune: Tune, program: int, rng: Generator) -> list[Timed]:
    """One instrument's line, with bends and vibrato if it can have them."""
    events = list(_setting(_LEAD, program, rng.uniform(85, 127), True, rng))
    bendy, vibrato = (program > 20) * rng.uniform(0, 0.4), (program > 20) * rng.exponential(0.15)
    for onset_s, offset_s, pitch in zip(*tune, strict=True):
        age = np.arange(0, offset_s - onset_s, 0.015)
        bend = (rng.random() < bendy) * rng.choice([-1, -2]) * np.exp(-((age / rng.uniform(0.04, 0.15)) ** 2))
        bend += vibrato * (
            (age / 0.3).clip(max=1) * np.sin(2 * np.pi * rng.uniform(5, 7) * age) + 0.3 * wavering(len(age), 8, rng)
        )
        for time_s, amount in zip(onset_s + age, (4096 * bend).clip(-8192, 8191), strict=True):
            events.append((time_s, mido.Message("pitchwheel", channel=_LEAD, pitch=int(amount))))
        events += _note(_LEAD, onset_s, offset_s - 0.005, pitch, rng.normal(95, 10))
    return events


def _setting(channel: int, program: int, volume: float, left: bool, rng: Generator) -> Iterator[Timed]:
    yield 0, mido.Message("program_change", channel=channel, program=int(program))
    yield 0, mido.Message("control_change", channel=channel, control=7, value=int(volume))
    yield 0, mido.Message("control_change", channel=channel, control=10, value=0 if left else 127)
    yield 0, mido.Message("pitchwheel", channel=channel, pitch=int(rng.normal(0, 250)))


def _note(channel: int, onset_s: float, offset_s: float, pitch: int, velocity: float) -> list[Timed]:
    if offset_s <= max(onset_s, 0):
        return []
    on = mido.Message(
        "note_on", channel=channel, note=int(np.clip(pitch, 0, 127)), velocity=int(np.clip(velocity, 20, 127))
    )
    return [(max(onset_s, 0), on), (offset_s, on.copy(velocity=0))]


def _steps(bars: Bars, pattern: np.ndarray, legato: float, rng: Generator) -> Iterator[tuple[int, float, float]]:
    """The sixteenth, onset and offset of each stroke of a `pattern` that goes round, with a few left out."""
    steps = np.flatnonzero(np.resize(pattern, len(bars.chords)) & (rng.random(len(bars.chords)) > 0.04))
    for step, following in zip(steps, [*steps[1:], len(bars.chords)], strict=False):
        onset_s = bars.time_s[step] + rng.normal(0, 0.007)
        yield int(step), onset_s, onset_s + legato * (bars.time_s[following] - onset_s) - 0.02


def _rhythm(bars: Bars, first: float, beat: float, eighth: float, sixteenth: float, rng: Generator) -> np.ndarray:
    """A pattern of one or two bars, from the chance of a stroke at each kind of place."""
    chances = np.resize([beat, sixteenth, eighth, sixteenth], bars.sixteenths)
    chances[0] = first
    return rng.random(size := bars.sixteenths * rng.integers(1, 3)) < np.resize(chances, size)


def _drums(bars: Bars, rng: Generator) -> Iterator[Timed]:
    place = np.arange(bars.sixteenths)
    back = (
        [(4, 12), (8,), (4, 6, 12), (12,)][rng.choice(4, p=[0.76, 0.1, 0.09, 0.05])]
        if len(place) == 16
        else (4, 8)[rng.integers(2) :]
    )
    kick = _rhythm(bars, 0.97, 0.75, 0.25, 0.05, rng)
    kick &= ~np.resize(np.isin(place, back), len(kick)) | (rng.random() < 0.2)
    cymbal = place % rng.choice([1, 2, 2, 2, 4]) == 0 if rng.random() < 0.93 else place % 4 == 2
    parts = (
        (rng.choice([35, 36]), kick, 110),
        (rng.choice([38, 38, 40, 40, 37, 39]), np.isin(place, back), 108),
        (rng.choice([42, 42, 42, 46, 44, 51, 54, 70]), cymbal, rng.uniform(50, 100)),
        (rng.choice([49, 57]), np.arange(len(place) * rng.choice([2, 4, 8])) == 0, rng.uniform(50, 105)),
    )
    accent = rng.uniform(0, 25)
    for key, pattern, force in parts:
        for step, onset_s, _ in _steps(bars, pattern, 1, rng):
            yield from _note(_DRUMS, onset_s, onset_s + 0.1, key, rng.normal(force - accent * (step % 4 > 0), 7))
    fill = np.arange(4 * len(place)) >= 4 * len(place) - rng.choice([0, 2, 4, 8])
    for _, onset_s, _ in _steps(bars, fill, 1, rng):
        yield from _note(_DRUMS, onset_s, onset_s + 0.1, rng.choice([38, 43, 45, 47, 50]), rng.normal(95, 10))


def _bass(bars: Bars, rng: Generator) -> Iterator[Timed]:
    pattern = _rhythm(bars, 0.97, *[(1, 1, 0), (1, 0.1, 0), (0.5, 0.35, 0.1)][rng.integers(3)], rng)
    walks, low = rng.beta(0.6, 1.2), rng.integers(27, 36)
    for step, onset_s, offset_s in _steps(bars, pattern, rng.uniform(0.7, 1), rng):
        root, minor = bars.chords[step]
        away = rng.choice([4 - minor, 7, 7, 12, -2]) * (step % bars.sixteenths > 0 and rng.random() < walks)
        yield from _note(0, onset_s, offset_s, low + (root - low) % 12 + away, rng.normal(98, 8))


def _chords(bars: Bars, channel: int, rng: Generator) -> Iterator[Timed]:
    """Held, strummed, chugged, off the beat, or broken."""
    style = rng.choice(5, p=[0.2, 0.3, 0.2, 0.1, 0.2])
    chances = [(1, 0, 0, 0), (0.95, 0.7, 0.5, 0.15), (1, 1, 1, 0), (0, 0, 1, 0), (1, 0.95, 0.9, rng.choice([0, 0.8]))][
        style
    ]
    pattern = np.resize(_rhythm(bars, *chances, rng), len(bars.chords))
    pattern[1:] |= (style != 3) & np.diff(bars.chords, axis=0).any(1)
    voicing, low = np.array(_STRINGS[rng.integers(len(_STRINGS))]), rng.integers(38, 54)
    strum_s, legato = rng.exponential(0.005), rng.uniform(0.3, 0.6) if style == 3 else min(rng.uniform(0.6, 1.6), 1)
    for step, onset_s, offset_s in _steps(bars, pattern, legato, rng):
        root, minor = bars.chords[step]
        pitches, force = low + (root - low) % 12 + voicing - minor * (voicing % 12 == 4), rng.normal(84, 9)
        if style == 4:
            pitches, offset_s = [rng.choice(pitches)], offset_s + 2 * (offset_s - onset_s)
        for index, pitch in enumerate(pitches[:: -1 if step % 4 else 1]):
            yield from _note(channel, onset_s + index * strum_s, offset_s, pitch, rng.normal(force, 5))
