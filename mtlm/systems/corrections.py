"""Write a user's `Corrections` into a score whose rhythm has been inferred under them.

Each system conditions its own inference. What is left is the same for all: a time in seconds becomes a note or a bar
line of the score, and gets its time signature, key, tempo mark or staff. Score times are in quarter notes (`_q`).

An *odd bar* is one whose length is changed to meet a given bar line. Shapes: N onsets or notes, K given beats.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from mtlm.errors import InputError
from mtlm.io.bars import COMMON_TIME, Bar, bars_of, bars_over, meter_spanning
from mtlm.music import Corrections, Meter, Notes, Transcription

# Set by hand.
_PAST_THE_END_S = 1.0
"""A correction may come this long after the last sound."""
_ONE_CHORD_S = 0.1
"""Notes that start within this of the first belong to the first onset."""
_NOTE_REACH_S = 1.0
"""The note of a `staff-at` starts within this of its time."""
_GAP_BEATS = 3.5
"""Given beats leave a gap where the wait for the next is so many times the waits before and after it."""
_EDGE_BEATS = 0.25
"""How far from the beats on either side of a gap they still cover a note."""
_FREE_BEATS = 6
"""Beats may end so many beats from either end of a piece, and still count as those of the whole."""
_FREE_NOTES = 8
"""Likewise, a gap may hold so many notes, as a fermata's flourish does."""

_SAME_Q = 1e-3
"""The tolerance of a score time."""
_UNITS_Q = (4, 3, 2, 3 / 2, 4 / 3, 1, 2 / 3, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 6, 1 / 8, 1 / 12, 1 / 16)
"""The values into which bars and beats are divided evenly."""


def with_options(corrections: Corrections | None, tempo: float | None, key: str | int | None) -> Corrections:
    """`corrections`, with the options `tempo` and `key` as those from time 0."""
    options: dict[str, Any] = {"tempo_from": tempo, "key_from": key}
    from_start: dict[str, Any] = {name: {0: value} for name, value in options.items() if value is not None}
    return Corrections(**from_start) | (corrections or Corrections())


def check_times(corrections: Corrections, end_s: float) -> None:
    """Refuse a correction that comes after the piece's last sound, at `end_s`, or that contradicts another."""
    timed = {
        "bar-at": corrections.bars_at,
        "meter-from": corrections.meter_from,
        "tempo-from": corrections.tempo_from,
        "key-from": corrections.key_from,
        "staff-at": [time_s for time_s, _ in corrections.staff_at],
    }
    for kind, times_s in timed.items():
        for time_s in times_s:
            if time_s > end_s + _PAST_THE_END_S:
                raise InputError(f"{kind} {time_s:g} lies outside the piece, which ends at {end_s:.1f} s")


def nearest(onset_s: np.ndarray, time_s: float) -> int:
    """The index of the one of `onset_s` [N] that is nearest to `time_s`."""
    return int(abs(onset_s - time_s).argmin())


def bar_starts(corrections: Corrections, onset_s: np.ndarray) -> dict[int, Meter | None]:
    """The indices into `onset_s` [N] at which bars start, in order of time, each with its new metre or None.

    A metre that holds from the first onset is left out: it starts no bar, as the piece may have a pick-up.
    """
    starts: dict[int, Meter | None] = {}
    names: dict[int, str] = {}
    for time_s in corrections.bars_at:
        index = nearest(onset_s, time_s)
        starts[index] = None
        names[index] = f"bar-at {time_s:g}"

    for time_s, meter in corrections.meter_from.items():
        index = nearest(onset_s, time_s)
        if starts.get(index) not in (None, meter):
            raise InputError(f"meter-from {time_s:g} {meter} cannot be met: {names[index]} is at the same onset")
        if onset_s[index] - onset_s.min() > _ONE_CHORD_S:
            starts[index] = meter
            names[index] = f"meter-from {time_s:g} {meter}"

    order = sorted(starts, key=lambda index: onset_s[index])
    return {index: starts[index] for index in order}


def opening_meter(corrections: Corrections, onset_s: np.ndarray) -> Meter | None:
    """The metre that is given from the first of `onset_s` [N] on, if one is."""
    meters = [
        meter
        for time_s, meter in corrections.meter_from.items()
        if onset_s[nearest(onset_s, time_s)] - onset_s.min() <= _ONE_CHORD_S
    ]
    return meters[-1] if meters else None


def covered_by(beat_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """Whether each of `time_s` lies among the rising beats `beat_s` [K], and not in a gap between two runs of them."""
    wait_s = np.diff(beat_s)
    neighbours_s = np.maximum(np.r_[0, wait_s[:-1]], np.r_[wait_s[1:], 0])
    is_gap = np.r_[True, (wait_s > _GAP_BEATS * neighbours_s) & (neighbours_s > 0), True]  # [K + 1], before each beat
    edge_s = _EDGE_BEATS * np.median(wait_s)
    before, after = (np.searchsorted(beat_s, time_s + shift_s) for shift_s in (-edge_s, edge_s))
    return ~is_gap[before] | (after > before)


def leaves_out_music(beat_s: np.ndarray, onset_s: np.ndarray) -> bool:
    """Whether the rising beats `beat_s` [K] are those of only a part of the notes at `onset_s` [N]."""
    free_s = _FREE_BEATS * np.maximum(np.diff(beat_s)[[0, -1]], np.median(np.diff(beat_s)))
    if onset_s.min() < beat_s[0] - free_s[0] or onset_s.max() > beat_s[-1] + free_s[1]:
        return True
    in_gaps = ~covered_by(beat_s, onset_s) & (onset_s > beat_s[0]) & (onset_s < beat_s[-1])
    return bool(np.bincount(np.searchsorted(beat_s, onset_s[in_gaps]), minlength=1).max() > _FREE_NOTES)


def is_whole(quarters: np.ndarray, shortest: Fraction | None) -> np.ndarray:
    """Whether each of `quarters` is a whole number of some value that is no shorter than `shortest`."""
    if shortest is None:
        return np.ones(quarters.shape, bool)
    counts = quarters[..., None] / [unit for unit in _UNITS_Q if unit > 4 * shortest - _SAME_Q]
    return (abs(counts - counts.round()) < _SAME_Q).any(-1)


def with_bars(score: Transcription, corrections: Corrections) -> Transcription:
    """The score, with its score times as they are, and with every bar line and metre that `corrections` ask for."""
    onset_s, onset_q = _main_notes(score.notes)
    if (meter := opening_meter(corrections, onset_s)) is not None and meter != score.meter:
        score = replace(score, meter=meter, meter_changes=())
    starts = bar_starts(corrections, onset_s)
    lines = {float(onset_q[index]): meter for index, meter in starts.items()}
    return with_bar_lines(score, lines, list(lines))


def with_bar_lines(
    score: Transcription, lines: Mapping[float, Meter | None], marks_q: Sequence[float] = ()
) -> Transcription:
    """The score with a bar line at each score time of `lines`, from which its metre holds, or for None the old one.

    The bar before such a line is cut short. If less than half of it is left, that joins a neighbour as a long bar,
    unless the line between the two is one of the user's, `marks_q`.
    """
    fixed_q = {round(8 * mark_q) / 8 for mark_q in marks_q}
    for line_q, new_meter in sorted(lines.items(), key=lambda line: line[0]):
        if abs(8 * line_q - round(8 * line_q)) > 8 * _SAME_Q:
            raise _unmet(score, line_q, "that onset lies inside a tuplet")
        if line_q < -_SAME_Q:
            if new_meter is None and line_q % (score.meter or COMMON_TIME).bar_q == 0:
                continue
            raise _unmet(score, line_q, "it comes before the first downbeat of the given beats")
        line_q = round(8 * line_q) / 8

        *earlier, bar = bars_over(score, 0, line_q + 2 * _SAME_Q)
        changes = dict(score.meter_changes)
        if bar.start_q < line_q:
            start_q, line_q = _odd_bar(
                earlier, bar, line_q, fixed_q | {each for each in lines if each > line_q + _SAME_Q}
            )
            changes[start_q] = _meter_of(line_q - start_q, bar.meter)
            changes[line_q] = bar.meter
        if new_meter not in (None, bar.meter):
            changes = {start_q: meter for start_q, meter in changes.items() if start_q < line_q}
            changes[line_q] = new_meter

        score = _with_meters(score, changes)
        fixed_q.add(line_q)
    return score


def _unmet(score: Transcription, line_q: float, cause: str) -> InputError:
    onset_s, onset_q = _main_notes(score.notes)
    return InputError(f"bar-at {onset_s[nearest(onset_q, line_q)]:.2f} cannot be met: {cause}")


def _odd_bar(earlier: list[Bar], bar: Bar, line_q: float, fixed_q: set[float]) -> tuple[float, float]:
    """The start and the stop of the odd bar for a line at `line_q`, inside `bar`. The lines `fixed_q` have to stay."""
    if 2 * (line_q - bar.start_q) >= bar.meter.bar_q:
        return bar.start_q, line_q
    if earlier and earlier[-1].meter == bar.meter and bar.start_q not in fixed_q:
        return earlier[-1].start_q, line_q

    next_q = line_q + bar.meter.bar_q
    can_go_on = not any(line_q <= each < next_q for each in fixed_q)
    return bar.start_q, next_q if can_go_on else line_q


def _meter_of(length_q: float, usual: Meter) -> Meter:
    """The metre of an odd bar, counted in the notes of the `usual` one where it can be."""
    count = length_q * usual.denominator / 4
    return Meter(int(count), usual.denominator) if count % 1 == 0 and count <= 64 else meter_spanning(length_q)


def _with_meters(score: Transcription, changes: Mapping[float, Meter]) -> Transcription:
    """The score with these changes of metre, less those that change nothing."""
    kept = [(0.0, score.meter or COMMON_TIME)]
    for start_q, meter in sorted(changes.items(), key=lambda change: change[0]):
        last_q, last_meter = kept[-1]
        if meter != last_meter or (start_q - last_q) % meter.bar_q:
            kept.append((start_q, meter))
    return replace(score, meter_changes=tuple(kept[1:]))


def with_staves(notes: Notes, corrections: Corrections) -> Notes:
    """`notes` with the staves that `corrections` give. If they have none, the others are on the upper staff."""
    if not corrections.staff_at:
        return notes
    staff = torch.ones_like(notes.pitch, dtype=torch.long) if notes.staff is None else notes.staff.clone()
    for (time_s, pitch), wanted in corrections.staff_at.items():
        distance_s = (notes.onset_s - time_s).abs().where(notes.pitch == pitch, torch.inf)
        if not len(notes) or distance_s.min() > _NOTE_REACH_S:
            raise InputError(f"staff-at {time_s:g} {pitch} cannot be met: no note of that pitch starts near that time")
        staff[distance_s.argmin()] = wanted
    return replace(notes, staff=staff)


def with_shortest(notes: Notes, shortest: Fraction | None) -> Notes:
    """`notes`, whose onsets were inferred under `shortest`, with no length and no rest that is shorter."""
    if shortest is None or not len(notes):
        return notes
    assert notes.score_onset_q is not None and notes.score_duration_q is not None
    onset_q = notes.score_onset_q.cpu().double().numpy()
    length_q = notes.score_duration_q.cpu().double().numpy()
    shortest_q = float(4 * shortest)

    onsets_q = np.unique(onset_q.round(4))
    if (np.diff(onsets_q) < shortest_q - _SAME_Q).any():
        raise InputError(f"shortest {shortest} cannot be met: the given beats or score times have shorter values")

    # A note that ends near a later onset, but not on it, is held until then.
    rounded_q = shortest_q * np.maximum(np.round(length_q / shortest_q), 1)
    stop_q = onset_q + np.where(is_whole(length_q, shortest), length_q, rounded_q)
    later_q = np.r_[onsets_q, np.inf][np.searchsorted(onsets_q, stop_q - _SAME_Q)]
    is_moved = (later_q - stop_q > _SAME_Q) & (later_q - stop_q < shortest_q - _SAME_Q)
    stop_q = np.where(is_moved, later_q, stop_q)

    kept_q = np.where(length_q > 0, stop_q - onset_q, 0)  # Grace notes have no value.
    return replace(notes, score_duration_q=torch.from_numpy(kept_q).to(notes.score_duration_q))


def with_keys(score: Transcription, key_from: Mapping[float, int]) -> Transcription:
    """The score with each key from the bar line nearest to its time. Later changes that were estimated are dropped."""
    for time_s, fifths in key_from.items():
        line_q = _section_start(score, time_s)
        if line_q is None:
            score = replace(score, key_fifths=fifths, key_changes=())
        else:
            earlier = tuple(change for change in score.key_changes if change[0] < line_q)
            score = replace(score, key_changes=(*earlier, (line_q, fifths)))
    return score


def with_tempo_marks(score: Transcription, tempo_from: Mapping[float, float]) -> Transcription:
    """The score with a tempo mark at the bar line nearest to each time. It says how fast that section was played."""
    given = {line_q: tempo for time_s, tempo in tempo_from.items() if (line_q := _section_start(score, time_s))}
    if not given:
        return score
    onset_s, onset_q = _main_notes(score.notes)

    marks = []
    for start_q, stop_q in pairwise([-np.inf, *given, np.inf]):
        own = (onset_q >= start_q) & (onset_q <= stop_q)
        is_measurable = own.any() and np.ptp(onset_q[own]) > 0
        tempo = 60 * np.ptp(onset_q[own]) / np.ptp(onset_s[own]) if is_measurable else given.get(start_q, score.tempo)
        marks.append((max(start_q, 0.0), float(tempo or 120)))
    return replace(score, tempo_marks=tuple(marks))


def _section_start(score: Transcription, time_s: float) -> float | None:
    """The bar line nearest to the onset that is nearest to `time_s`; None if no note comes before that line."""
    onset_s, onset_q = _main_notes(score.notes)
    if not len(onset_s) or (own_q := onset_q[nearest(onset_s, time_s)]) == onset_q.min():
        return None
    lines_q = np.array([bar.start_q for bar in bars_of(score)])
    line_q = float(lines_q[nearest(lines_q, own_q)])
    return line_q if line_q > onset_q.min() else None


def _main_notes(notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """The played times [N] and the score times [N] of all but the grace notes."""
    assert notes.score_onset_q is not None and notes.score_duration_q is not None
    is_main = notes.score_duration_q > 0
    onset_s, onset_q = (
        column[is_main].detach().cpu().double().numpy() for column in (notes.onset_s, notes.score_onset_q)
    )
    return onset_s, onset_q
