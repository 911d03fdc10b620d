"""Examples for the network: passages of written scores, played by the simulated pianist, with the right answers."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from mtlm.errors import InputError
from mtlm.music import Transcription
from mtlm.music.keypress import MAIN, SLIP
from mtlm.music.pulse import (
    METERS,
    PULSES,
    TICKS,
    VALUES,
    Pulse,
    meter_class,
    nearest_places,
    sections,
    ticks_per_quarter,
)
from mtlm.networks.hands.bars import OFF_BEAT
from mtlm.networks.hands.cues import Presses, in_strikes
from mtlm.networks.hands.network import length_classes
from mtlm.simulation.pianist import Passage, Played, as_transcribed, play

UNKNOWN = -100
"""The answer that torch's cross-entropy passes over."""

_MISREAD_AS = (1 / 2, 2 / 3, 3 / 4, 4 / 3, 3 / 2, 2)
_LEAST_NOTES, _LEAST_ON_GRID = 40, 0.85
_VALUE_INDEX = np.full(VALUES[-1] + 2, UNKNOWN)
_VALUE_INDEX[list(VALUES)] = np.arange(len(VALUES))


class Section(NamedTuple):
    """A stretch of a score in one metre."""

    passage: Passage
    meter: int
    """An index into `METERS`."""
    period_s: float | None
    """The marked tempo."""


class StrikeAnswers(NamedTuple):
    """[..., T], as in `OnsetLogits`."""

    place: Tensor
    value: Tensor
    period_s: Tensor


class NoteAnswers(NamedTuple):
    """[..., N], as in `NoteLogits`."""

    lower: Tensor
    kind: Tensor
    marks: Tensor
    passed: Tensor
    share: Tensor
    length: Tensor


class FirstReading(NamedTuple):
    """The note values as a first reading might have them, with its mistakes."""

    onset: Tensor
    """[..., N]: the index of each press's onset, or -1 for an ornament's."""
    ticks: Tensor
    """[..., T]"""
    beat: Tensor
    """[..., T]: the true beat of each onset, or `OFF_BEAT`."""


class HandsExample(NamedTuple):
    presses: Presses
    strikes: StrikeAnswers
    notes: NoteAnswers
    reading: FirstReading
    meter: int


def sections_of(scores: Iterable[Transcription]) -> list[Section]:
    """The stretches of two-staff `scores` that have one of the `PULSES` and lie on its grid."""
    found = []
    for score in scores:
        for meter, notes, ticks in sections(score):
            pulse, count = Pulse.of(meter), len(notes)
            if pulse not in PULSES or count < _LEAST_NOTES or notes.score_duration_q is None or np.ptp(ticks) == 0:
                continue
            if nearest_places(ticks, pulse)[1].mean() < _LEAST_ON_GRID:
                continue
            known = {name: column.numpy() for name, column in notes.columns().items() if name != "sound"}
            passage = Passage(
                ticks,
                (known["score_duration_q"] * ticks_per_quarter(meter)).round(2),
                known["pitch"],
                known.get("staff", np.ones(count, int)),
                known.get("marks", np.zeros(count, int)),
                known.get("velocity", np.full(count, 64)).astype(float),
                known["onset_s"],
            )
            period_s = None if score.tempo is None else float(np.ptp(passage.time_s) / np.ptp(ticks) * TICKS)
            found.append(Section(passage.select(np.argsort(ticks, kind="stable")), meter_class(meter), period_s))
    if not found:
        raise InputError(f"no score has {_LEAST_NOTES} notes in one of the metres {', '.join(map(str, METERS))}")
    return found


def shares_of(sections: Sequence[Section]) -> np.ndarray:
    """How often to draw each section: long ones more, but less than in proportion, and rare metres a little more.

    Piano music has more onsets in a bar, and more tuplets, than most scores that we may learn from. Such count more.
    """
    weights = np.array([len(section.passage.onset) for section in sections]).clip(max=4000) ** 0.7
    for index, section in enumerate(sections):
        onsets = np.unique(section.passage.onset)
        in_a_bar = len(onsets) / (1 + np.ptp(onsets) / Pulse.of(METERS[section.meter]).bar_ticks)
        weights[index] *= min(in_a_bar, 20) ** 0.6 * (1 + (np.diff(onsets) % 15 > 0).mean())
    meters = np.array([section.meter for section in sections])
    weights /= np.bincount(meters, weights)[meters] ** 0.2
    return weights / weights.sum()


def draw_example(section: Section, strikes: int, rng: Generator) -> HandsExample:
    """A new performance of up to `strikes` strikes from somewhere in `section`."""
    passage, pulse = section.passage, Pulse.of(METERS[section.meter])
    onsets = np.unique(passage.onset)
    first = 0 if rng.random() < min(0.3, strikes / len(onsets)) else rng.integers(max(1, len(onsets) - strikes // 2))
    if first and rng.random() < 0.6:
        first = np.searchsorted(onsets, onsets[first] // pulse.bar_ticks * pulse.bar_ticks)
    start, stop = np.searchsorted(
        passage.onset, [onsets[first], np.r_[onsets, np.inf][min(first + strikes, len(onsets))]]
    )
    passage = passage.select(slice(start, min(stop, start + 3 * strikes)))
    origin = passage.onset[0] // pulse.bar_ticks * pulse.bar_ticks
    passage = passage._replace(onset=(passage.onset - origin).round(2), pitch=passage.pitch + rng.integers(-4, 6))
    playable = _is_playable(passage)
    if melody := rng.random() < 0.12:
        passage = _top_line(passage)
    elif rng.random() < 0.25:
        passage = _thinned(passage, rng)
    steps = np.diff(np.unique(passage.onset), append=passage.onset[-1] + TICKS)
    period_s = _choose_period(section.period_s, float(np.quantile(steps, 0.25)), rng)
    swings = not pulse.compound and (steps % 60 == 0).mean() > 0.97 and (steps == 60).mean() > 0.3 and period_s < 0.7
    swing = rng.uniform(0.58, 0.67) if swings and rng.random() < 0.08 else 0.5
    played = play(passage, pulse, period_s, rng, swing)
    if not melody and rng.random() < 0.15:
        played = as_transcribed(played, rng)
    presses, order = in_strikes(*map(torch.from_numpy, (np.stack(played[:3]), played.pitch, played.velocity)))
    count = int((presses.strike < strikes).sum())
    presses, played = (
        Presses(*(part[:count] for part in presses)),
        Played(*(part[order[:count].numpy()] for part in played)),
    )
    answers = (
        _strike_answers(passage, pulse, played, presses.strike.numpy()),
        _note_answers(passage, played, playable or melody),
    )
    return HandsExample(presses, *answers, _misread(passage, pulse, played, rng), section.meter)


def _misread(passage: Passage, pulse: Pulse, played: Played, rng: Generator) -> FirstReading:
    """Some onsets are moved between their neighbours, some values slip, and a passage may be in other units."""
    main = played.kind == MAIN
    main |= not main.any()
    ticks, onset = np.unique(passage.onset[played.note[main]], return_inverse=True)
    values, rate = np.diff(ticks), rng.exponential(0.015)
    slips = rng.random(len(values)) < rate * (values / np.median(np.r_[values, 60])) ** 0.8
    values = values * np.where(slips, rng.choice(_MISREAD_AS, len(values)), 1)
    if rng.random() < 0.2:
        start = rng.integers(len(values) + 1)
        values[start : start + round(rng.uniform(0.05, 0.3) * len(values))] *= rng.choice(_MISREAD_AS)
    read = np.r_[0, np.maximum(values.round(), 1).cumsum()]
    moved = 1 + np.flatnonzero(rng.random(max(len(read) - 2, 0)) < rate)
    read[moved] = read[moved - 1] + rng.choice([1 / 3, 1 / 2, 2 / 3, 3 / 4], len(moved)) * (
        read[moved + 1] - read[moved - 1]
    )
    index = np.full(len(main), -1)
    index[main] = onset
    beat = np.where(ticks % pulse.beat_ticks == 0, ticks % pulse.bar_ticks // pulse.beat_ticks, OFF_BEAT)
    return FirstReading(*map(torch.from_numpy, (index, np.sort(read.round()).astype(int), beat.astype(int))))


def _is_playable(passage: Passage) -> bool:
    """Whether the staves are two hands. Those of a quartet mostly cross, or span more than a hand does."""
    onsets, chord = np.unique(passage.onset, return_inverse=True)
    low, high = np.full((2, len(onsets)), 128), np.zeros((2, len(onsets)), int)
    np.minimum.at(low, (passage.staff - 1, chord), passage.pitch)
    np.maximum.at(high, (passage.staff - 1, chord), passage.pitch)
    return bool(((high - low > 14).any(0) | (high[1] > low[0])).mean() < 0.04)


def _top_line(passage: Passage) -> Passage:
    """The highest note of each onset on the upper staff, with its grace notes."""
    upper = passage.select(np.flatnonzero(passage.staff == passage.staff.min()))
    order = np.lexsort((upper.pitch, upper.length > 0, upper.onset))
    highest = order[np.diff(upper.onset[order], append=np.inf) > 0]
    line = upper.select(np.union1d(highest, np.flatnonzero(upper.length == 0)))
    later = np.r_[line.onset, np.inf][np.searchsorted(line.onset, line.onset, "right")]
    return line._replace(length=np.minimum(line.length, later - line.onset))


def _thinned(passage: Passage, rng: Generator) -> Passage:
    """Without some of the inner notes: a chord on the upper staff keeps its top, and one on the lower its bottom."""
    order = np.lexsort((passage.pitch * (2 * passage.staff - 3), passage.length == 0, passage.staff, passage.onset))
    outer = order[(np.diff(passage.onset[order], prepend=-1) > 0) | (np.diff(passage.staff[order], prepend=0) != 0)]
    kept = (rng.random(len(order)) < rng.uniform(-0.5, 0.5)) | (passage.length == 0)
    return passage.select(np.union1d(outer, np.flatnonzero(kept)))


def _choose_period(marked_s: float | None, quick_ticks: float, rng: Generator) -> float:
    """Near the marked tempo; or as a virtuoso would take it, for the scores that we may learn from are mostly slow."""
    if marked_s is not None and rng.random() < 0.55:
        period_s = marked_s * np.exp(rng.normal(-0.08, 0.22))
    else:
        period_s = np.exp(rng.normal(np.log(0.14), 0.5)) * (quick_ticks / 30) ** 0.35 * TICKS / quick_ticks
    return float(np.clip(max(period_s, rng.uniform(0.07, 0.1) * TICKS / quick_ticks), 0.19, 3.0))


def _value_index(ticks: np.ndarray) -> np.ndarray:
    return np.where(
        (ticks >= 0) & (ticks == ticks.round()), _VALUE_INDEX[ticks.clip(0, VALUES[-1] + 1).astype(int)], UNKNOWN
    )


def _strike_answers(passage: Passage, pulse: Pulse, played: Played, strike: np.ndarray) -> StrikeAnswers:
    count, main = strike[-1] + 1, played.kind == MAIN
    tick, period_s = np.full(count, np.inf), np.zeros(count, np.float32)
    np.minimum.at(tick, strike[main], passage.onset[played.note[main]])
    period_s[strike] = played.period_s
    written = np.flatnonzero(tick < np.inf)
    place, value = np.full((2, count), UNKNOWN)
    nearest, exact = nearest_places(tick[written], pulse)
    place[written] = np.where(exact, nearest, UNKNOWN)
    value[written[1:]] = _value_index(np.diff(np.maximum.accumulate(tick[written])))
    return StrikeAnswers(*map(torch.from_numpy, (place, value, period_s)))


def _note_answers(passage: Passage, played: Played, playable: bool) -> NoteAnswers:
    passed, share = np.full((2, len(passage.onset)), UNKNOWN)
    for staff in (1, 2):
        own = np.flatnonzero((passage.staff == staff) & (passage.length > 0))
        passed[own], share[own] = (part[:, 0] for part in length_classes(passage.onset[own], passage.length[own, None]))
    passed[passed < 0] = UNKNOWN
    main, real = played.kind == MAIN, played.kind != SLIP
    answers = [
        np.where(playable, passage.staff[played.note] - 1, UNKNOWN),
        np.where(real, played.kind, UNKNOWN),
        *(np.where(main, part, UNKNOWN) for part in (played.marks & 15, passed[played.note], share[played.note])),
        np.where(main, _value_index(passage.length)[played.note], UNKNOWN),
    ]
    return NoteAnswers(*map(torch.from_numpy, answers))
