"""A simulated pianist: a two-hand score to key presses, with rubato, asynchrony, ornaments, pedal and slips.

Each call draws a new player, from a metronome to a very free one. The work is scalar and ragged, so it is numpy's.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mtlm.music import Mark
from mtlm.music.keypress import GRACE, MAIN, SHAKE, SLIP
from mtlm.music.pulse import TICKS, Pulse

_SHAKES = (Mark.TRILL | Mark.MORDENT | Mark.TURN).value


class Passage(NamedTuple):
    """N written notes under one pulse, in order of time. Times are ticks from a bar line."""

    onset: np.ndarray
    length: np.ndarray
    """0 for a grace note."""
    pitch: np.ndarray
    staff: np.ndarray
    marks: np.ndarray
    dynamics: np.ndarray
    """MIDI velocities."""
    time_s: np.ndarray
    """The onsets under the score's own tempo marks."""

    def select(self, index: np.ndarray | slice) -> "Passage":
        return Passage(*(column[index] for column in self))


class Played(NamedTuple):
    """M key presses, in no order."""

    onset_s: np.ndarray
    release_s: np.ndarray
    sounding_s: np.ndarray
    """When the damper falls."""
    pitch: np.ndarray
    velocity: np.ndarray
    note: np.ndarray
    """The index of the written note that each belongs to."""
    kind: np.ndarray
    marks: np.ndarray
    """The marks that were carried out, written or not."""
    period_s: np.ndarray
    """The seconds for `TICKS` ticks around each press, without the unevenness of single notes."""


def play(passage: Passage, pulse: Pulse, period_s: float, rng: Generator, swing: float = 0.5) -> Played:
    """One performance at about `period_s` seconds for `TICKS` ticks. `swing` is the first 8th's share of a beat."""
    return play_with_pedal(passage, pulse, period_s, rng, swing)[0]


def play_with_pedal(
    passage: Passage, pulse: Pulse, period_s: float, rng: Generator, swing: float = 0.5
) -> tuple[Played, np.ndarray]:
    """`play`, and the seconds [P, 2] at which the pedal goes down and up."""
    freedom = 0.15 if rng.random() < 0.08 else float(np.exp(rng.normal(-0.15, 0.42)))
    ticks, seconds, periods = _tempo_map(passage, pulse, period_s, freedom, swing, rng)
    onset_s, end_s = np.interp([passage.onset, passage.onset + passage.length], ticks, seconds)
    chord = np.unique(passage.onset, return_inverse=True)[1]
    marks = _chosen_marks(passage, chord, end_s - onset_s, rng)
    pedal_s = _pedalling(passage, pulse, ticks, seconds, rng)
    release_s = onset_s + _touch(passage, pulse, end_s - onset_s, _is_down(pedal_s, onset_s + 0.2), freedom, rng)
    velocity = _velocities(passage, pulse, chord, onset_s, end_s - onset_s, rng)
    onset_s = onset_s + _asynchrony(passage, chord, marks, velocity, freedom, rng)
    kind = np.where(passage.length > 0, MAIN, GRACE)
    columns = [onset_s, np.maximum(release_s, onset_s + 0.03), passage.pitch, velocity, np.arange(len(kind)), kind]
    presses = _slips(_ornaments(np.stack(columns, 1), passage, marks, end_s, rng), rng)
    onset_s, release_s, pitch, velocity, note, kind = presses.T
    note, pitch = note.astype(int), pitch.clip(21, 108).astype(int)
    release_s, sounding_s = dampers(onset_s, release_s, pitch, pedal_s)
    period = np.interp(passage.onset[note], ticks, periods)
    played = Played(
        onset_s, release_s, sounding_s, pitch, velocity.clip(1, 127), note, kind.astype(int), marks[note], period
    )
    return played, pedal_s


def as_transcribed(played: Played, rng: Generator) -> Played:
    """The performance as a transcriber hears it: no key releases, rough velocities, and notes lost and invented."""
    count, quality = len(played.pitch), rng.uniform(0.2, 1)
    soft = played.velocity < np.quantile(played.velocity, 0.3)
    kept = np.flatnonzero(rng.random(count) > quality * np.where(soft, 0.2, 0.07))
    ghosts = rng.choice(count, rng.binomial(count, 0.06 * quality))
    heard = Played(*(column[np.r_[kept, ghosts]] for column in played))
    ghost = np.arange(len(heard.pitch)) >= len(kept)
    onset_s = heard.onset_s + rng.normal(0, 0.007, len(ghost))
    length_s = (heard.sounding_s - heard.onset_s) * np.exp(rng.normal(0, 0.45 * quality, len(ghost))) + 0.04
    sounding_s = onset_s + np.minimum(length_s, rng.uniform(1, 4))
    return heard._replace(
        onset_s=onset_s,
        release_s=sounding_s,
        sounding_s=sounding_s,
        pitch=(heard.pitch + ghost * rng.choice([12, 12, -12, 19], len(ghost))).clip(21, 108),
        velocity=(heard.velocity + rng.normal(0, 9 * quality, len(ghost)) - 12 * ghost).clip(1, 127),
        kind=np.where(ghost, SLIP, heard.kind),
    )


def _wander(time_s: np.ndarray, memory_s: float, rng: Generator) -> np.ndarray:
    """A smooth random curve of variance 1 that forgets its value in about `memory_s`."""
    knots = np.arange(time_s.min(), time_s.max() + memory_s, memory_s / 2)
    noise = rng.normal(size=len(knots))
    return np.interp(time_s, knots, list(accumulate(noise.tolist(), lambda before, new: 0.6 * before + 0.8 * new)))


def _tempo_map(
    passage: Passage, pulse: Pulse, period_s: float, freedom: float, swing: float, rng: Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every onset's tick and a last one, the second at which each is played, and the underlying period there."""
    ticks, first = np.unique(passage.onset, return_index=True)
    ticks = np.r_[ticks, max((passage.onset + passage.length).max(), ticks[-1] + 15)]
    steps, plain_s = np.diff(ticks), ticks[:-1] / TICKS * period_s
    slowness = freedom * 0.055 * _wander(plain_s, 6, rng)
    if rng.random() < 0.5 and len(first) > 2:
        marked = np.log(np.maximum(np.diff(passage.time_s[first]), 1e-4) / steps[:-1])
        slowness[:-1] += (marked - np.median(marked)).clip(-0.7, 0.7)
    period = period_s * np.exp(slowness)
    slowness = freedom * 0.05 * _wander(plain_s, 0.8, rng)
    # Phrases end before bar lines: the player slows into some, and takes a breath there.
    bar, phrase = pulse.bar_ticks, rng.choice([1, 2, 4, 4, 8])
    for end in np.arange(rng.integers(phrase), ticks[-1] / bar + 1, phrase) * bar:
        reach = rng.uniform(0.5, 3) * TICKS * max(1.0, 0.5 / period_s)
        rise = np.where(ticks[:-1] < end + rng.integers(2), 1 - (end - ticks[:-1]) / reach, 0).clip(0)
        slowness += rng.exponential(0.09 * freedom * min(phrase, 4) ** 0.5) * rise**2
    if rng.random() < 0.2:
        end, reach = rng.uniform(0.3, 1.3) * ticks[-1], rng.uniform(2, 10) * TICKS
        slowness += rng.uniform(0.2, 0.7) * np.where(ticks[:-1] < end, 1 - (end - ticks[:-1]) / reach, 0).clip(0)
    period = period * np.exp(slowness / 2)
    # A player's lilt repeats in every beat and bar, and short values are played shorter or longer than written.
    phase, beat = ticks[:-1] % pulse.beat_ticks, ticks[:-1] % bar // pulse.beat_ticks
    lilt = rng.normal(0, 0.045, 36)[(phase // 5).astype(int)] + rng.normal(0, 0.025, pulse.beats)[beat.astype(int)]
    lilt += rng.normal(0.05, 0.05) * (ticks[1:] % bar == 0) + rng.normal(0, 0.05) * (ticks[:-1] % bar == 0)
    lilt += rng.normal(0.02, 0.03) * (ticks[1:] % pulse.beat_ticks == 0) + rng.normal(0, 0.035) * (phase == 0)
    lilt += rng.normal(0, 0.025, len(steps)) + rng.exponential(0.2, len(steps)) * (rng.random(len(steps)) < 0.04)
    around = np.convolve(np.pad(np.log(steps), 1, "edge"), [0.5, 0, 0.5], "valid")
    lilt += rng.normal(0, 0.07) * np.minimum(np.log(steps) - around, 0)
    lilt += rng.normal(0, 0.09, len(steps)) * (steps * period > 0.7 * TICKS)
    swung = ticks + (swing - 0.5) * TICKS * (1 - abs(ticks % TICKS / (TICKS / 2) - 1))
    spans = np.diff(swung) / TICKS * period * np.exp(slowness / 2 + min(freedom, 1.6) * lilt)
    held = np.isin(ticks[:-1], passage.onset[passage.marks & Mark.FERMATA.value > 0])
    held |= rng.random(len(steps)) < 0.025 * freedom * (spans > 3 * np.median(spans))
    spans = spans * np.where(held, rng.uniform(1.2, 2.4, len(steps)), 1)
    spans += rng.exponential(0.12, len(steps)) * (rng.random(len(steps)) < 0.012 * freedom)
    spans += rng.exponential(0.015 * freedom) * rng.exponential(1, len(steps)) * (ticks[1:] % bar == 0)
    seconds = np.r_[0, spans.cumsum()]
    unevenness = np.minimum(rng.uniform(0.003, 0.013), 0.12 * np.minimum(np.r_[spans, 1], np.r_[1, spans]))
    return ticks, np.maximum.accumulate(seconds + unevenness * rng.normal(size=len(ticks))), np.r_[period, period[-1]]


def _extremes(pitch: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest pitch in each note's group."""
    low, high = np.full(group.max() + 1, 128), np.zeros(group.max() + 1, int)
    np.minimum.at(low, group, pitch)
    np.maximum.at(high, group, pitch)
    return low[group], high[group]


def _chosen_marks(passage: Passage, chord: np.ndarray, length_s: np.ndarray, rng: Generator) -> np.ndarray:
    """The written marks, and those that the player adds: wide chords are rolled, and some tunes are decorated."""
    hand = 2 * chord + (passage.staff > 1)
    low, high = _extremes(passage.pitch, hand)
    chance = np.where(high - low > 15, 0.8, 0) + (rng.random() < 0.2) * 0.08 * (high - low > 6) * (length_s > 0.4)
    marks = passage.marks | np.where(rng.random(hand.max() + 1)[hand] < chance, Mark.ROLLED.value, 0)
    top = (passage.pitch == high) & (passage.length > 0)
    if rng.random() < 0.25:
        added = top & (length_s > 0.25) & (rng.random(len(top)) < np.where(passage.staff == 1, 0.06, 0.005))
        marks |= added * np.where(length_s > 0.45, rng.choice([1, 1, 2, 4], len(top)), Mark.MORDENT.value)
    return np.where(top & (length_s > 0.16), marks, marks & ~_SHAKES)


def _pedalling(passage: Passage, pulse: Pulse, ticks: np.ndarray, seconds: np.ndarray, rng: Generator) -> np.ndarray:
    """[P, 2]: the seconds at which the pedal goes down and up. It changes on the beat, or with the bass."""
    if rng.random() < 0.25:
        return np.zeros((0, 2))
    period_s = (seconds[-1] - seconds[0]) / (ticks[-1] - ticks[0])
    halves = pulse.bar_ticks // 2 if pulse.beats % 2 == 0 else pulse.bar_ticks
    spans = np.array([pulse.beat_ticks // (2 + pulse.compound), pulse.beat_ticks, halves, pulse.bar_ticks])
    span = spans[abs(np.log(spans * period_s) - rng.normal(-0.1, 0.5)).argmin()]
    bass = np.full(len(ticks), 128)
    np.minimum.at(bass, np.searchsorted(ticks, passage.onset), passage.pitch)
    new_bass = (bass < np.r_[128, bass[:-1]] - 2) & (bass <= np.r_[bass[1:], 128])
    long = np.diff(seconds, append=np.inf) > 0.45
    chance = np.where(ticks % span == 0, rng.uniform(0.4, 0.95), rng.uniform(0, 0.08))
    chance = np.maximum(chance, np.maximum(new_bass * rng.uniform(0, 0.8), long * rng.uniform(0.2, 0.9)))
    changes = seconds[(rng.random(len(ticks)) < chance) | (ticks == ticks[-1])]
    down, up = (
        changes[:-1] + rng.uniform(0.08, 0.25, len(changes) - 1),
        changes[1:] + rng.normal(0.02, 0.05, len(changes) - 1),
    )
    up = np.where(rng.random(len(up)) < rng.uniform(0, 0.6), down + rng.uniform(0.2, 0.9, len(up)) * (up - down), up)
    used = _wander(changes, 4, rng)[:-1] < rng.normal(0.6, 1)
    pedal_s = np.stack([down, up], 1)[used & (up > down + 0.05)]
    return np.maximum.accumulate(pedal_s.ravel()).reshape(-1, 2)


def _is_down(pedal_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    return np.searchsorted(pedal_s.ravel(), time_s) % 2 == 1


def _touch(
    passage: Passage, pulse: Pulse, length_s: np.ndarray, pedalled: np.ndarray, freedom: float, rng: Generator
) -> np.ndarray:
    """For how long each key is held. Each hand has a habit for each value, which changes from passage to passage."""
    count = len(length_s)
    if freedom < 0.2:
        return np.maximum(length_s * rng.uniform(0.85, 1) - rng.uniform(0, 0.04), 0.04)
    habit = 2 * np.unique(passage.length, return_inverse=True)[1] + (passage.staff > 1)
    bar = (passage.onset // pulse.bar_ticks).astype(int)
    leaning = rng.normal(-0.55, 0.6) + rng.normal(0, 0.6, habit.max() + 1)[habit] + rng.normal(0, 0.45, count)
    leaning += rng.normal(0, 0.6, 2 * bar.max() + 2)[2 * bar + (passage.staff > 1)] - 0.6 * np.log(length_s.clip(0.3))
    detached = (leaning > 0.3) | ((passage.marks & Mark.STACCATO.value > 0) & (rng.random(count) < 0.9))
    short = np.minimum(0.042 + rng.exponential(0.1) * length_s, 0.7 * length_s) * np.exp(rng.normal(0.1, 0.35, count))
    joined = length_s * np.exp(rng.normal(rng.normal(-0.02, 0.1), 0.15, count)) + rng.normal(0, 0.03, count)
    # The finger must leave a key that is struck again, may leave one that the pedal holds, and lingers on others.
    order = np.lexsort((passage.onset, passage.pitch))
    ends, again = passage.onset + passage.length, np.zeros(count, bool)
    again[order[:-1]] = (np.diff(passage.pitch[order]) == 0) & (passage.onset[order[1:]] <= ends[order[:-1]] + 1)
    early = again | (rng.random(count) < np.where(pedalled, rng.uniform(0.2, 0.7), 0.12))
    joined = np.where(early, np.minimum(joined, (length_s - 0.04) * rng.uniform(0.25, 0.92, count)), joined)
    lingers = ~early & (length_s < 0.5) & (rng.random(count) < rng.exponential(0.08))
    return np.where(detached, short, joined * np.where(lingers, rng.uniform(1.3, 3.5, count), 1)).clip(0.03)


def _velocities(
    passage: Passage, pulse: Pulse, chord: np.ndarray, onset_s: np.ndarray, length_s: np.ndarray, rng: Generator
) -> np.ndarray:
    if rng.random() < 0.07:
        return np.full(len(chord), 80.0)
    low, high = _extremes(passage.pitch, chord)
    upper, accent = passage.staff == 1, rng.normal(-0.5, 2.5) + 15 * (rng.random() < 0.03)
    velocity = rng.normal(58, 8) + rng.uniform(0.1, 0.5) * (passage.dynamics - passage.dynamics.mean())
    velocity += rng.uniform(2, 9) * _wander(onset_s, 3, rng) + rng.normal(0, rng.uniform(3, 9), len(chord))
    velocity += rng.normal(8, 5) * (upper & (passage.pitch == high)) + rng.normal(3, 3) * upper
    velocity += rng.normal(2, 2.5) * (~upper & (passage.pitch == low)) + rng.normal(0.18, 0.1) * (passage.pitch - 64)
    velocity += rng.normal(2.5, 2) * np.log(length_s.clip(0.08, 1.5) / 0.25) + 8 * (
        passage.marks & Mark.ACCENT.value > 0
    )
    return velocity + accent * ((passage.onset % pulse.bar_ticks == 0) + 0.6 * (passage.onset % pulse.beat_ticks == 0))


def _asynchrony(
    passage: Passage, chord: np.ndarray, marks: np.ndarray, velocity: np.ndarray, freedom: float, rng: Generator
) -> np.ndarray:
    """How far each note lies from its chord's time: loud keys arrive first, hands drift apart, and chords roll."""
    count, hand = len(chord), 2 * chord + (passage.staff > 1)
    offset = rng.standard_t(4, count) * rng.uniform(0.003, 0.009) - rng.uniform(0, 0.0009) * (
        velocity - velocity.mean()
    )
    apart = rng.standard_t(3, hand.max() + 1) * 0.008 * freedom * np.exp(rng.normal(0, 0.4))
    apart[1::2] -= (rng.exponential(0.06, len(apart)) * (rng.random(len(apart)) < rng.exponential(0.02) * freedom))[
        1::2
    ]
    offset += apart[hand].clip(-0.2, 0.1)
    for index in np.unique(chord[marks & Mark.ROLLED.value > 0]):
        notes = np.flatnonzero((chord == index) & (marks & Mark.ROLLED.value > 0) & (passage.length > 0))
        rank = passage.pitch[notes].argsort().argsort()
        offset[notes] += rng.uniform(0.022, 0.075) * (rank - rng.uniform(0.3, 1) * (len(notes) - 1))
    return offset


def _ornaments(
    presses: np.ndarray, passage: Passage, marks: np.ndarray, end_s: np.ndarray, rng: Generator
) -> np.ndarray:
    """`presses` [N, 6] with the grace notes in their places, and more rows for the notes of trills and their kin."""
    rows = [presses]
    graces = np.flatnonzero(passage.length == 0)
    for onset, staff in {(passage.onset[note], passage.staff[note]) for note in graces}:
        there = (passage.onset == onset) & (passage.staff == staff)
        run, step = np.flatnonzero(there & (passage.length == 0)), rng.uniform(0.04, 0.11)
        on_beat = rng.random() < 0.25
        presses[run, 0] += step * (np.arange(len(run)) - (0 if on_beat else len(run)))
        presses[run, 1], presses[run, 3] = presses[run, 0] + step * rng.uniform(0.7, 1.5), presses[run, 3] - 4
        presses[there & (passage.length > 0), :2] += on_beat * step * len(run)
    if rng.random() < 0.2:  # Few scores have as many grace notes as some players' pieces.
        room = np.diff(presses[:, 0], prepend=-1) > 0.2
        chosen = np.isin(passage.onset, passage.onset[room & (rng.random(len(room)) < 0.15)]) & (passage.staff == 1)
        added = presses[chosen & (passage.pitch == _extremes(passage.pitch, passage.onset.astype(int))[1])].copy()
        added[:, 1] = added[:, 0] + rng.normal(0, 0.015, len(added))
        added[:, 0] -= rng.uniform(0.04, 0.1, len(added))
        added[:, 2:4] += np.stack([rng.choice([-2, -1, 1, 2, 2], len(added)), rng.normal(-6, 6, len(added))], 1)
        added[:, 5] = GRACE
        rows.append(added)
    for note in np.flatnonzero(marks & _SHAKES):
        (start, _, pitch, velocity, *_), above = presses[note], rng.choice([1, 2, 2])
        step = min(1 / rng.uniform(9, 16), max(end_s[note] - start, 0.1) / 3)
        if marks[note] & Mark.TRILL.value:
            count = max(3, int((end_s[note] - start) / step * rng.choice([1, 1, 0.7])))
            pitches = (np.arange(count) + (rng.random() < 0.3)) % 2 * above
            pitches[-2] -= (pitches[-2] + rng.choice([1, 2])) * (count > 6 and count % 2 and rng.random() < 0.4)
        else:
            pitches = np.array(
                [0, above, 0, -1, 0] if marks[note] & Mark.TURN.value else [0, rng.choice([above, -above]), 0]
            )
            step = min(step, max(end_s[note] - start, 0.1) / len(pitches))
        onset_s = start + step * (np.arange(len(pitches)) + rng.normal(0, 0.12, len(pitches)))
        shake = np.tile([0.0, 0, pitch, velocity - 5, note, SHAKE], (len(pitches), 1))
        shake[:, 0], shake[:, 1] = onset_s, onset_s + step * rng.uniform(0.6, 1.2, len(pitches))
        shake[:, 2:4] += np.stack([pitches, rng.normal(0, 6, len(pitches))], 1)
        shake[-1, 1] = max(shake[-1, 1], presses[note, 1])
        presses[note, 1:3] = shake[0, 1:3]
        rows.append(shake[1:])
    return np.concatenate(rows)


def _slips(presses: np.ndarray, rng: Generator) -> np.ndarray:
    """A few keys do not sound, and a few neighbours are brushed."""
    rate = min(rng.exponential(0.008), 0.05)
    wrong = presses[rng.random(len(presses)) < rate].copy()
    wrong[:, 0] += rng.normal(0, 0.025, len(wrong))
    wrong[:, 1] = wrong[:, 0] + rng.uniform(0.02, 0.1, len(wrong))
    wrong[:, 2:4] += np.stack([rng.choice([-2, -1, 1, 2], len(wrong)), rng.normal(-15, 10, len(wrong))], 1)
    wrong[:, 5] = SLIP
    return np.concatenate([presses[rng.random(len(presses)) >= rate], wrong])


def dampers(
    onset_s: np.ndarray, release_s: np.ndarray, pitch: np.ndarray, pedal_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The releases, and when each string stops: under the pedal as it lifts, and always when it is struck again."""
    order, again = np.lexsort((onset_s, pitch)), np.full(len(pitch), np.inf)
    again[order[:-1]] = np.where(np.diff(pitch[order]) == 0, onset_s[order[1:]], np.inf)
    release_s = np.maximum(np.minimum(release_s, again - 0.02), onset_s + 0.015)
    lift = np.r_[pedal_s.ravel(), 0][np.searchsorted(pedal_s.ravel(), release_s)]
    return release_s, np.where(_is_down(pedal_s, release_s), np.maximum(np.minimum(lift, again), release_s), release_s)
