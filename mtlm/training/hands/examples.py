"""Draw training examples for the piano networks: excerpts of written scores, played by the simulated pianist.

    scores --sections_of--> sections in one metre --draw_example--> excerpt, augmented --play--> presses and targets

A *press* is one note as played, and a *strike* is a group of presses that start together. Score times are in the ticks
of `mtlm.music.pulse`, and a *period* is a tempo, as the seconds for `TICKS` ticks. `targets.py` gives the labels.

`TICKS` = 120 is a simple beat. A `Passage` holds written notes, `Played` the presses of a performance, and a `Pulse` a
metre's beats and its grid of places in the bar. A note's *value* is a time in ticks.

Shapes: an example has N presses, S strikes and T distinct score onsets. The numbers here were set by hand.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from mtlm.inference.ragged import map_tensors
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.pulse import METERS, PULSES, TICKS, Pulse, meter_class, nearest_places, sections, ticks_per_quarter
from mtlm.networks.hands.cues import Presses, in_strikes
from mtlm.simulation.arrangement import Style, arrange, merged, top_line
from mtlm.simulation.novice import as_novice, with_restarts
from mtlm.simulation.pianist import Passage, Played, as_transcribed, play
from mtlm.training.hands.rewriting import as_in_method_book, in_odd_meter
from mtlm.training.hands.targets import (
    FirstEstimate,
    NoteTargets,
    StrikeTargets,
    first_estimate,
    note_targets,
    strike_targets,
)

_EIGHTH = TICKS // 2
_SIXTEENTH = TICKS // 4
_THIRTY_SECOND = TICKS // 8

# Which sections are used.
LEAST_NOTES = 40
_LEAST_ON_GRID = 0.85
"""The share of a section's notes that must start on the grid."""
_DEFAULT_VELOCITY = 64

# How often each is drawn: in proportion to notes^a * (onsets in a bar)^b / (its metre's total weight)^c.
_MOST_NOTES = 4000
_NOTES_POWER = 0.7
_MOST_DENSITY = 20
_DENSITY_POWER = 0.6
_METER_POWER = 0.2
_SONG_SHARE = 0.2
"""The share of the examples that are arranged from songs."""

# Where an excerpt lies.
_MOST_P_OPENING = 0.3
"""A cap on the probability that it starts with its section."""
_P_FROM_BAR_LINE = 0.6
"""The probability that any other starts on a bar line."""
MOST_NOTES_PER_STRIKE = 3
"""On average, which bounds the size of an example."""

# Augmentation.
TRANSPOSITIONS = (-4, 6)
"""Semitones, from the first up to but not including the second."""
_P_MELODY = 0.1
_P_THINNED = 0.25
_P_TRANSCRIBED = 0.12
"""The probabilities of playing the melody alone, of dropping inner notes, and of a multipitch system's errors."""
_P_OCTAVES = 0.06
"""The probability that one hand plays its outer line in octaves."""
_P_ODD = 0.04
"""That of bars of five or seven, where they are allowed."""

# Songs and beginners.
_SONG_STYLES: dict[Style, float] = {"easy": 0.75, "hymn": 0.08, "pop": 0.17}
_P_NOVICE = {"easy": 0.8, "hymn": 0.4, "pop": 0.5, None: 0.05}
"""The probability that a beginner plays each style of arrangement, and a keyboard score as it is written."""
_EASY_PERIOD_S = (0.58, 0.3)
"""The median period of an easy arrangement, and the deviation of its log. Compound time is a fifth slower."""
_EASY_QUICKEST_S = (0.16, 0.3)
"""The range of a floor on its quick notes' duration."""
_NOVICE_SLOWER = (1.1, 1.8)
"""The range of the factor by which a beginner slows down a classical piece."""

# The tempo.
_P_MARKED_TEMPO = 0.75
_LOG_TEMPO_CHANGE = (-0.05, 0.2)
"""The mean and standard deviation of log(played period / marked period)."""
_SIXTEENTH_S = 0.14
_QUICK_SPREAD = 0.5
"""Otherwise the quick notes' duration is log-normal: the median if they are 16ths, and the deviation of its log."""
_QUICK_POWER = 0.35
"""That duration grows as this power of their written value."""
_QUICKEST_S = (0.07, 0.1)
"""The range of a floor on it."""
_PERIOD_RANGE_S = (0.19, 3.0)

# Swing.
_P_SWING = 0.08
"""Among the excerpts that can swing: those in simple time, quick enough, and mostly in 8ths."""
_SLOWEST_SWING_S = 0.7
"""A period."""
_LEAST_WHOLE_EIGHTHS = 0.97
_LEAST_EIGHTHS = 0.3
"""The shares of the steps between onsets that must be multiples of an 8th, and one 8th."""
_SWING_RANGE = (0.58, 0.67)
"""The first 8th's share of a beat."""

# Whether two staves are two hands.
_HAND_SPAN = 14
"""Semitones."""
_MOST_UNPLAYABLE = 0.04
"""The share of onsets at which a staff may span more, or the staves cross."""


class Section(NamedTuple):
    """A stretch of a score in one metre."""

    passage: Passage
    meter: int
    """An index into `METERS`."""
    period_s: float | None
    """The marked tempo, if there is one."""
    played: Played | None = None
    """A real performance in order of onset, if there is one. See `aligned.py`."""
    is_song: bool = False
    """Whether staff 1 is a sung tune and staff 2 all of its accompaniment, so that it has to be arranged."""


class HandsExample(NamedTuple):
    """One performance with its targets."""

    presses: Presses
    """[N]"""
    strikes: StrikeTargets
    """[S]"""
    notes: NoteTargets
    """[N]"""
    estimate: FirstEstimate
    """For the bar network."""
    meter: int
    """An index into `METERS`, or -1 for an odd metre."""


def sections_of(scores: Iterable[Transcription]) -> list[Section]:
    """The stretches of two-staff `scores` that have one of the `PULSES` and lie on its grid."""
    found = []
    for score in scores:
        for meter, notes, ticks in sections(score):
            if not _is_usable(notes, ticks, Pulse.of(meter)):
                continue
            passage = _as_passage(notes, ticks, meter)
            period_s = None if score.tempo is None else float(np.ptp(passage.time_s) / np.ptp(ticks) * TICKS)
            in_order = passage.select(np.argsort(ticks, kind="stable"))
            found.append(Section(in_order, meter_class(meter), period_s))
    return found


def song_sections(tune: Transcription, accompaniment: Transcription) -> list[Section]:
    """`sections_of` one song, without the bars in which the `tune` is silent."""
    found = []
    played_parts = {(meter, start): (notes, ticks) for meter, start, notes, ticks in _dated(accompaniment)}
    for meter, start, notes, ticks in _dated(tune):
        if (meter, start) not in played_parts or not _is_usable(notes, ticks, Pulse.of(meter)):
            continue
        sung = _as_passage(notes, ticks, meter)
        played = _as_passage(*played_parts[meter, start], meter)
        song = merged(sung, played._replace(staff=np.full_like(played.staff, 2)))

        bar_ticks = Pulse.of(meter).bar_ticks
        sung_bars = np.unique(np.r_[sung.onset, sung.onset + (sung.length - 1).clip(0)] // bar_ticks)
        song = song.select(np.isin(song.onset // bar_ticks, sung_bars) & (song.onset >= sung.onset.min()))
        onset = np.searchsorted(sung_bars, song.onset // bar_ticks) * bar_ticks + song.onset % bar_ticks
        period_s = None if tune.tempo is None else float(np.ptp(sung.time_s) / np.ptp(ticks) * TICKS)
        song = song._replace(onset=onset.round(2), time_s=onset / TICKS)
        found.append(Section(song, meter_class(meter), period_s, is_song=True))
    return found


def _dated(score: Transcription) -> Iterator[tuple[Meter, float, Notes, np.ndarray]]:
    """`sections`, each with the score time in quarter notes at which it starts."""
    for meter, notes, ticks in sections(score):
        assert notes.score_onset_q is not None
        yield meter, round(float(notes.score_onset_q[0]) - ticks[0] / ticks_per_quarter(meter), 2), notes, ticks


def _is_usable(notes: Notes, ticks: np.ndarray, pulse: Pulse) -> bool:
    if pulse not in PULSES or len(notes) < LEAST_NOTES or notes.score_duration_q is None or np.ptp(ticks) == 0:
        return False
    _, is_on_grid = nearest_places(ticks, pulse)
    return bool(is_on_grid.mean() >= _LEAST_ON_GRID)


def _as_passage(notes: Notes, ticks: np.ndarray, meter: Meter) -> Passage:
    """The `notes` at the score times `ticks`, as the simulated pianist takes them."""
    columns = {name: column.numpy() for name, column in notes.columns().items() if name != "sound"}
    return Passage(
        onset=ticks,
        length=(columns["score_duration_q"] * ticks_per_quarter(meter)).round(2),
        pitch=columns["pitch"],
        staff=columns.get("staff", np.ones(len(notes), int)),
        marks=columns.get("marks", np.zeros(len(notes), int)),
        dynamics=columns.get("velocity", np.full(len(notes), _DEFAULT_VELOCITY)).astype(float),
        time_s=columns["onset_s"],
    )


def shares_of(sections: Sequence[Section]) -> np.ndarray:
    """[sections]: the probability of drawing each. Long ones get more, but less than in proportion."""
    sizes = np.array([len(section.passage.onset) for section in sections])
    weights = sizes.clip(max=_MOST_NOTES) ** _NOTES_POWER

    # Piano music has more onsets in a bar, and more tuplets, than most scores that are free to train on.
    for index, section in enumerate(sections):
        onsets = np.unique(section.passage.onset)
        bars = 1 + np.ptp(onsets) / Pulse.of(METERS[section.meter]).bar_ticks
        density = len(onsets) / bars
        tuplet_share = (np.diff(onsets) % _THIRTY_SECOND > 0).mean()
        weights[index] *= min(density, _MOST_DENSITY) ** _DENSITY_POWER * (1 + tuplet_share)

    # Rare metres get a little more.
    meters = np.array([section.meter for section in sections])
    weights /= np.bincount(meters, weights)[meters] ** _METER_POWER

    is_song = np.array([section.is_song for section in sections])
    weights[is_song] = sizes[is_song] ** 0.5
    weights *= np.where(is_song, _SONG_SHARE, 1 - _SONG_SHARE) / np.bincount(is_song, weights)[is_song.astype(int)]
    return weights / weights.sum()


def draw_example(section: Section, strikes: int, rng: Generator, odd_meters: bool = False) -> HandsExample:
    """A new performance of up to `strikes` strikes from somewhere in `section`; a few in an odd metre, if allowed."""
    meter = METERS[section.meter]
    passage = _draw_excerpt(section.passage, Pulse.of(meter), strikes, rng)
    passage = passage._replace(pitch=passage.pitch + rng.integers(*TRANSPOSITIONS))
    style = list(_SONG_STYLES)[rng.choice(3, p=list(_SONG_STYLES.values()))] if section.is_song else None
    is_novice = rng.random() < _P_NOVICE[style]

    # The unit and the tempo.
    if style is None:
        period_s = _draw_period(section.period_s, _quick_ticks(passage), rng)
        period_s = min(period_s * (rng.uniform(*_NOVICE_SLOWER) if is_novice else 1), _PERIOD_RANGE_S[1])
    else:
        passage, meter = as_in_method_book(passage, meter, rng)
        period_s = _draw_easy_period(Pulse.of(meter), _quick_ticks(top_line(passage)), rng)
    pulse = Pulse.of(meter)
    meter_index = meter_class(meter)

    # The texture.
    is_melody = rng.random() < _P_MELODY
    staves_are_hands = _is_playable(passage)
    if is_melody:
        passage = top_line(passage)
        staves_are_hands = True
    elif style is not None:
        passage = arrange(passage, pulse, period_s, style, rng)
        staves_are_hands = True
    elif rng.random() < _P_THINNED:
        passage = _thinned(passage, rng)
        staves_are_hands = staves_are_hands or _is_playable(passage)
    elif rng.random() < _P_OCTAVES:
        passage = _in_octaves(passage, rng)

    if odd_meters and len(passage.onset) >= LEAST_NOTES and rng.random() < _P_ODD:
        passage, pulse, factor = in_odd_meter(passage, pulse, rng)
        period_s = max(period_s / factor, _PERIOD_RANGE_S[0])
        meter_index = -1

    # The performance.
    if is_novice:
        passage = with_restarts(passage, pulse, rng)
    played = play(passage, pulse, period_s, rng, _draw_swing(_steps(passage), pulse, period_s, rng))
    if is_novice:
        played = as_novice(played, passage, pulse, rng)
    if not is_melody and rng.random() < _P_TRANSCRIBED:
        played = as_transcribed(played, rng)

    presses, played = first_strikes(played, strikes)
    return HandsExample(
        presses=presses,
        strikes=strike_targets(passage, pulse, meter_index, played, presses.strike.numpy()),
        notes=note_targets(passage, played, staves_are_hands),
        estimate=first_estimate(passage, pulse, played, rng),
        meter=meter_index,
    )


def in_series(first: HandsExample, second: HandsExample, rng: Generator) -> HandsExample:
    """One example after another, as at a change of metre or tempo. It has the longer one's `meter` and `estimate`."""
    before = first.presses
    start_s = float(before.onset_s.max()) + float(first.strikes.period_s[-1]) * rng.uniform(0.3, 3)
    after = second.presses._replace(
        onset_s=second.presses.onset_s + start_s,
        release_s=second.presses.release_s + start_s,
        sounding_s=second.presses.sounding_s + start_s,
        strike=second.presses.strike + before.strike[-1] + 1,
    )
    presses, strikes, notes = map_tensors(
        lambda *parts: torch.cat(parts), (before, first.strikes, first.notes), (after, second.strikes, second.notes)
    )
    longer = max(first, second, key=lambda example: len(example.strikes.place))
    return longer._replace(presses=presses, strikes=strikes, notes=notes)


def _steps(passage: Passage) -> np.ndarray:
    """[T]: the ticks from each onset to the next."""
    return np.diff(np.unique(passage.onset), append=passage.onset[-1] + TICKS)


def _quick_ticks(passage: Passage) -> float:
    """The value of the quick notes."""
    return float(np.quantile(_steps(passage), 0.25))


def _draw_excerpt(passage: Passage, pulse: Pulse, count: int, rng: Generator) -> Passage:
    """Up to `count` consecutive onsets of `passage`, with score times from the bar line before the first."""
    onsets = np.unique(passage.onset)
    is_opening = rng.random() < min(_MOST_P_OPENING, count / len(onsets))
    first = 0 if is_opening else rng.integers(max(1, len(onsets) - count // 2))
    if first and rng.random() < _P_FROM_BAR_LINE:
        bar_line = onsets[first] // pulse.bar_ticks * pulse.bar_ticks
        first = np.searchsorted(onsets, bar_line)

    # From indices of onsets to indices of notes.
    stop_tick = onsets[first + count] if first + count < len(onsets) else np.inf
    start, stop = np.searchsorted(passage.onset, [onsets[first], stop_tick])
    excerpt = passage.select(slice(start, min(stop, start + MOST_NOTES_PER_STRIKE * count)))

    origin = excerpt.onset[0] // pulse.bar_ticks * pulse.bar_ticks
    return excerpt._replace(onset=(excerpt.onset - origin).round(2))


def _is_playable(passage: Passage) -> bool:
    """Whether the staves are two hands. Those of a quartet mostly cross, or span more than a hand does."""
    onsets, chord = np.unique(passage.onset, return_inverse=True)
    lowest = np.full((2, len(onsets)), 128)  # [staves, T], upper staff first
    highest = np.zeros((2, len(onsets)), int)
    np.minimum.at(lowest, (passage.staff - 1, chord), passage.pitch)
    np.maximum.at(highest, (passage.staff - 1, chord), passage.pitch)

    too_wide = (highest - lowest > _HAND_SPAN).any(0)
    crossed = highest[1] > lowest[0]
    return bool((too_wide | crossed).mean() < _MOST_UNPLAYABLE)


def _thinned(passage: Passage, rng: Generator) -> Passage:
    """Without some of the inner notes: a chord on the upper staff keeps its top, and one on the lower its bottom."""
    inwards = passage.pitch * (2 * passage.staff - 3)  # -pitch on staff 1, and +pitch on staff 2
    is_grace = passage.length == 0
    order = np.lexsort((inwards, is_grace, passage.staff, passage.onset))
    starts_chord = (np.diff(passage.onset[order], prepend=-1) > 0) | (np.diff(passage.staff[order], prepend=0) != 0)
    outer = order[starts_chord]

    # Half of the excerpts keep no inner note, and the others up to half of them.
    is_kept = rng.random(len(order)) < rng.uniform(-0.5, 0.5)
    return passage.select(np.union1d(outer, np.flatnonzero(is_kept | is_grace)))


def _in_octaves(passage: Passage, rng: Generator) -> Passage:
    """With one hand's outer line in octaves: the top doubled above, or the bass below."""
    staff = rng.choice(passage.staff)
    outwards = 1 if staff == 1 else -1
    own = passage.select(passage.staff == staff)
    line = top_line(own._replace(pitch=outwards * own.pitch))
    line = line._replace(pitch=outwards * line.pitch)
    octaves = merged(line, line._replace(pitch=line.pitch + 12 * outwards).select(line.length > 0))
    return merged(octaves, passage.select(passage.staff != staff))


def _draw_easy_period(pulse: Pulse, quick_ticks: float, rng: Generator) -> float:
    """The seconds for `TICKS` ticks of an easy arrangement, whose tune's quick notes have the value `quick_ticks`."""
    median_s, spread = _EASY_PERIOD_S
    period_s = median_s * np.exp(rng.normal(0, spread)) * (1.2 if pulse.compound else 1)
    shortest_s = rng.uniform(*_EASY_QUICKEST_S) * TICKS / quick_ticks
    return float(np.clip(max(period_s, shortest_s), *_PERIOD_RANGE_S))


def _draw_period(marked_s: float | None, quick_ticks: float, rng: Generator) -> float:
    """The seconds for `TICKS` ticks, for an excerpt whose quick notes have the value `quick_ticks`."""
    if marked_s is not None and rng.random() < _P_MARKED_TEMPO:
        period_s = marked_s * np.exp(rng.normal(*_LOG_TEMPO_CHANGE))
    else:
        # As a virtuoso would take it: the scores that are free to train on are mostly slow.
        sixteenth_s = np.exp(rng.normal(np.log(_SIXTEENTH_S), _QUICK_SPREAD))
        quick_s = sixteenth_s * (quick_ticks / _SIXTEENTH) ** _QUICK_POWER
        period_s = quick_s * TICKS / quick_ticks

    shortest_s = rng.uniform(*_QUICKEST_S) * TICKS / quick_ticks
    return float(np.clip(max(period_s, shortest_s), *_PERIOD_RANGE_S))


def _draw_swing(steps: np.ndarray, pulse: Pulse, period_s: float, rng: Generator) -> float:
    """The first 8th's share of a beat, for an excerpt with `steps` [T] ticks between its onsets; 0.5 is straight."""
    in_eighths = (steps % _EIGHTH == 0).mean() > _LEAST_WHOLE_EIGHTHS and (steps == _EIGHTH).mean() > _LEAST_EIGHTHS
    can_swing = in_eighths and not pulse.compound and period_s < _SLOWEST_SWING_S
    return rng.uniform(*_SWING_RANGE) if can_swing and rng.random() < _P_SWING else 0.5


def first_strikes(played: Played, strikes: int) -> tuple[Presses, Played]:
    """The N presses of the first `strikes` strikes: as the networks take them, and as played, in the same order."""
    times_s = np.stack([played.onset_s, played.release_s, played.sounding_s])
    presses, order = in_strikes(*map(torch.from_numpy, (times_s, played.pitch, played.velocity)))

    count = int((presses.strike < strikes).sum())
    kept = order[:count].numpy()
    return Presses(*(column[:count] for column in presses)), Played(*(column[kept] for column in played))
