"""A song's corrections, and beats that cover only a part of it, as changes to its beats and to its evidence.

A lead sheet's notes lie on a grid of beats, and many of its bars start with a rest or a held note. So a *mark*, a time
at which a bar is said to start, goes to the nearest beat. `placement.py` then finds the other bar lines again.

The *evidence* is the log-likelihood of each tatum under each *column*: a pitch, or the rest.

Shapes: K beats, and T tatums (sixteenth notes) under P columns of the evidence.
"""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.language.melody.tables import TATUMS_PER_QUARTER
from mtlm.music import Beats, Meter
from mtlm.systems.corrections import covered_by, nearest
from mtlm.systems.singing.grid import Grid
from mtlm.systems.singing.song import Song

# Set by hand.
OFF_BEAT = 0.35
"""A mark that is further than this, in beats, from every beat lies between two."""
_LEAST_JOIN = 0.6
"""Where two runs of beats are joined, the beat between them is at least so long, in beats."""
_OPENING_S = 0.3
"""A metre or tempo that is given from no later than this after the first sound holds from the start."""


def from_the_start(song: Song, first_s: float) -> Song:
    """The song, whose singing starts at `first_s`, with the metre and tempo that its corrections give from then on."""
    for time_s, meter in song.corrections.meter_from.items():
        if time_s <= first_s + _OPENING_S:
            song = song._replace(meter=meter)
    for time_s, tempo in song.corrections.tempo_from.items():
        if time_s <= first_s + _OPENING_S:
            song = song._replace(tempo=tempo)
    return song


def later_tempi(song: Song, first_s: float) -> dict[float, float]:
    """The quarter notes a minute from each time on, after the start of the singing at `first_s`."""
    return {time_s: tempo for time_s, tempo in song.corrections.tempo_from.items() if time_s > first_s + _OPENING_S}


def marks_of(song: Song, first_s: float) -> dict[float, Meter | None]:
    """The times at which bars are said to start, in order, each with its new metre or None."""
    marks: dict[float, Meter | None] = dict.fromkeys(song.corrections.bars_at)
    if song.some_beats is not None and song.some_beats.beat_in_bar is not None:
        marks |= dict.fromkeys(song.some_beats.time_s[song.some_beats.beat_in_bar == 1].tolist())
    marks |= {time_s: meter for time_s, meter in song.corrections.meter_from.items() if time_s > first_s + _OPENING_S}
    return dict(sorted(marks.items(), key=lambda mark: mark[0]))


def beats_off(beat_s: Tensor, time_s: float) -> float:
    """How far `time_s` is from the nearest of the beats `beat_s` [K], in beats. Outside them it is 0."""
    place = float(np.interp(time_s, beat_s.numpy(), np.arange(len(beat_s))))
    return abs(place - round(place))


def check_on_beats(song: Song, first_s: float) -> None:
    """Refuse a mark that lies between two of the beats that the song is given."""
    for time_s, meter in marks_of(song, first_s).items():
        if song.beats is not None and beats_off(song.beats.time_s, time_s) > OFF_BEAT:
            kind = "bar-at" if meter is None else "meter-from"
            raise InputError(f"{kind} {time_s:g} cannot be met: it lies between two of the given beats")


def joined(before_s: Tensor, after_s: Tensor, time_s: float) -> Tensor:
    """The beats `before_s` up to `time_s`, and those of `after_s` from the one nearest to it."""
    after_s = after_s[nearest(after_s.numpy(), time_s) :]
    last_s = after_s[0] - _LEAST_JOIN * before_s.diff().median()
    return torch.cat([before_s[before_s < last_s], after_s])


def with_some_beats(found: Beats, given: Beats) -> Beats:
    """The beats that were `found`, with their downbeats, but for the stretches that the `given` ones cover."""
    assert found.beat_in_bar is not None
    found_s = found.time_s.numpy()
    given_s = given.time_s.numpy()
    to_given_s = np.array([abs(given_s - time_s).min() for time_s in found_s])
    is_replaced = covered_by(given_s, found_s) | (to_given_s < _LEAST_JOIN * np.median(np.diff(found_s)))
    is_downbeat = found.beat_in_bar.numpy() == 1

    # Given beats that are not numbered take over the downbeats that were found.
    if given.beat_in_bar is not None and (given.beat_in_bar == 1).any():
        given_downbeats = given.beat_in_bar.numpy() == 1
    else:
        indices = [nearest(given_s, time_s) for time_s in found_s[is_replaced & is_downbeat]]
        given_downbeats = np.isin(np.arange(len(given_s)), indices)

    time_s = np.r_[found_s[~is_replaced], given_s]
    downbeats = np.r_[is_downbeat[~is_replaced], given_downbeats]
    order = time_s.argsort()
    return Beats(torch.from_numpy(time_s[order]), torch.from_numpy(downbeats[order]).long())


def renumbered(beats: Beats, marks: Mapping[float, Meter | None], meter: Meter) -> Beats:
    """`beats` in `meter`, with regular bars from each of the `marks` that is no downbeat yet or brings a new metre."""
    assert beats.beat_in_bar is not None
    is_downbeat = beats.beat_in_bar == 1
    bar_q = meter.bar_q
    for time_s, new_meter in marks.items():
        first = nearest(beats.time_s.numpy(), time_s)
        if new_meter is not None:
            bar_q = new_meter.bar_q
        if new_meter is not None or not is_downbeat[first]:
            # A bar that is no whole number of beats is rounded up here, and cut to its length when it is written.
            is_downbeat[first:] = torch.arange(len(is_downbeat) - first) % math.ceil(bar_q / meter.beat_q) == 0
    return Beats(beats.time_s, is_downbeat.long())


def lines_of(grid: Grid, marks: Mapping[float, Meter | None]) -> dict[float, Meter | None]:
    """The score time of the beat of each of the `marks` that lies on `grid`, with its new metre or None."""
    if grid.beats is None:
        return {}
    beat_s = grid.beats.time_s.numpy()
    lines: dict[float, Meter | None] = {}
    for time_s, meter in marks.items():
        line_s = beat_s[nearest(beat_s, time_s)]
        if grid.time_s[0] <= line_s <= grid.time_s[-1]:
            line_q = float(grid.score_q[nearest(grid.time_s.numpy(), line_s)])
            lines[line_q] = meter or lines.get(line_q)
    return lines


def log_may_start(grid: Grid, shortest: Fraction | None) -> Tensor:
    """[T]: 0 for each tatum at which a note or a rest may start, if no value is under `shortest`; and else -inf."""
    beat = round(grid.meter.beat_q * TATUMS_PER_QUARTER)
    bar = len(grid.positions)
    least = 4 * TATUMS_PER_QUARTER * (shortest or 0)
    steps = [step for step in (1, 2, beat, 2 * beat) if step >= least and bar % step == 0]
    return (torch.arange(len(grid.time_s) - 1) % min(steps, default=bar) == 0).log()
