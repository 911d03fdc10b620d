"""Voice separation for engraving: assign written notes to up to four voices a staff, by a beam search over chords.

A *row* is a note's index. Starts and stops are ranks among the score's distinct times, so they compare exactly.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import torch

from mtlm.music.notes import Notes

__all__ = ["assign_voices"]

MAX_VOICES = 4
_SAME_Q = 2e-3
"""Score times that lie closer than this, in quarter notes, are one time."""

# What it costs to put a chord in a voice. Set by hand.
_DEPTH = 0.3
"""For each voice above its own."""
_ENTRY = 2.0
"""After a gap in its voice."""
_LEAP = 1.5
"""For a leap of an octave or more. A smaller one costs in proportion."""
_CROSSING = 4.0
"""For each sounding voice on the wrong side of it."""
_SPLIT = 0.5
"""For dividing it between two stems."""

_BEAM = 8
_MARGIN = 7.0
"""The search keeps so many hypotheses, and only those within this cost of the best."""


@dataclass
class _Chord:
    """Rows of one start and stop, from the top down. Times are ranks. It may take one of the first `room` voices."""

    start: int
    stop: int
    rows: list[int]
    room: int = 2
    may_split: bool = False


class _Hypothesis(NamedTuple):
    """An assignment of the chords so far to voices."""

    cost: float
    last: tuple[tuple[int, float], ...]
    """For each voice, the stop and the mean pitch of its last chord."""
    choices: tuple | None
    """A linked list, the latest first: (earlier choices, rows, voice)."""


def assign_voices(notes: Notes) -> Notes:
    """The notes with the `voice` that an engraver would give each, from 1 to 4 on each staff, in linear time.

    Notes of one onset and length share a stem, unless two running voices merely meet in them. A line stays in its
    voice, the higher line takes the lower number, and a line alone returns to voice 1. A grace note joins the nearest
    note at its score time. No onset changes. Where more than four voices would sound, the oldest note ends early.

    Args:
        notes: notes [N] with score onsets and written lengths, in any order. Without `staff` a part has one.

    Example:
        >>> onset, length = torch.tensor([0.0, 0, 1]), torch.tensor([2.0, 1, 1])
        >>> assign_voices(Notes(onset, onset + length, torch.tensor([60, 67, 69]), onset, length)).voice
        tensor([2, 1, 1])
    """
    if notes.score_onset_q is None or notes.score_duration_q is None:
        raise ValueError("voices need the notes' score_onset_q and score_duration_q")
    onset = notes.score_onset_q.detach().cpu().double().numpy()
    length = notes.score_duration_q.detach().cpu().double().numpy()
    pitch = notes.pitch.tolist()

    times = np.sort(np.concatenate([onset, onset + length]))
    times = times[np.diff(times, prepend=-np.inf) > _SAME_Q]
    start, stop = (np.searchsorted(times, np.stack([onset, onset + length]), side="right") - 1).tolist()

    # Each staff's rows, in order of time and from the top down.
    part = [0] * len(notes) if notes.part is None else notes.part.tolist()
    staves = defaultdict(list)
    for row in sorted(range(len(notes)), key=lambda row: (start[row], -pitch[row])):
        staff = 1 if notes.staff is None else int(notes.staff[row])
        staves[part[row], staff].append(row)

    voice = [1] * len(notes)
    written = length.copy()
    for rows in staves.values():
        main_rows = [row for row in rows if stop[row] > start[row]]
        chords = _chords(main_rows, start, stop, pitch)
        for chord in chords:
            for row in chord.rows:
                if chord.stop != stop[row]:  # It was cut short.
                    written[row] = times[chord.stop] - onset[row]

        for row, number in _search(chords, pitch):
            voice[row] = number + 1
        for _, together in groupby(rows, key=start.__getitem__):
            _join_graces(list(together), start, stop, pitch, voice)

    lengths = torch.from_numpy(written).to(notes.score_duration_q)
    return replace(notes, voice=torch.tensor(voice, dtype=torch.long, device=lengths.device), score_duration_q=lengths)


def _chords(rows: list[int], start: list[int], stop: list[int], pitch: list[int]) -> list[_Chord]:
    """One staff's chords in order of time and from the top down, cut so that no more than four sound at once."""
    passages: list[list[_Chord]] = []  # runs of chords that overlap
    depths: list[int] = []  # the most chords that sound at once in each
    sounding: list[_Chord] = []
    for now, together in groupby(rows, key=start.__getitem__):
        # The notes that start now form a chord for each stop, up to the fourth.
        members = list(together)
        latest = sorted({stop[row] for row in members})[:MAX_VOICES][-1]
        new: dict[int, _Chord] = {}
        for row in members:
            end = min(stop[row], latest)
            new.setdefault(end, _Chord(now, end, [])).rows.append(row)

        sounding = [chord for chord in sounding if chord.stop > now]
        if not sounding:
            passages.append([])
            depths.append(0)
        while len(sounding) + len(new) > MAX_VOICES:
            oldest = sounding.pop(0)
            oldest.stop = now
        sounding += new.values()
        passages[-1] += new.values()
        depths[-1] = max(depths[-1], len(sounding))

    for passage, depth in zip(passages, depths, strict=True):
        for chord in passage:
            chord.room = max(2, depth)
            chord.may_split = depth == 1 and len({pitch[row] for row in chord.rows}) > 1
    return [chord for passage in passages for chord in passage]


def _search(chords: list[_Chord], pitch: list[int]) -> Iterator[tuple[int, int]]:
    """Each row with its voice, from 0, in the cheapest hypothesis that a beam search finds."""
    beam = [_Hypothesis(0.0, ((-1, 0.0),) * MAX_VOICES, None)]
    for chord in chords:
        extended: list[_Hypothesis] = []
        for hypothesis in beam:
            extended += _extensions(hypothesis, chord, pitch)
        extended.sort(key=lambda hypothesis: hypothesis.cost)

        # Keep the cheapest for each state. A voice that has fallen silent has no bearing on what follows.
        best: dict[tuple, _Hypothesis] = {}
        for hypothesis in extended:
            state = tuple(last if last[0] >= chord.start else None for last in hypothesis.last)
            best.setdefault(state, hypothesis)
        beam = list(best.values())[:_BEAM]
        beam = [hypothesis for hypothesis in beam if hypothesis.cost < beam[0].cost + _MARGIN]

    choices = beam[0].choices
    while choices is not None:
        choices, rows, voice = choices
        yield from ((row, voice) for row in rows)


def _extensions(hypothesis: _Hypothesis, chord: _Chord, pitch: list[int]) -> Iterator[_Hypothesis]:
    """`hypothesis` with `chord` in each voice that is free, and perhaps with it split between the first two."""
    for voice in range(chord.room):
        if hypothesis.last[voice][0] <= chord.start:
            yield _place(hypothesis, chord, chord.rows, voice, pitch)

    # Two voices that both end here may share the chord, which is cut at its widest interval.
    if chord.may_split and hypothesis.last[0][0] == hypothesis.last[1][0] == chord.start:
        gaps = [pitch[upper] - pitch[lower] for upper, lower in pairwise(chord.rows)]
        cut = gaps.index(max(gaps)) + 1
        split = hypothesis._replace(cost=hypothesis.cost + _SPLIT)
        with_upper = _place(split, chord, chord.rows[:cut], 0, pitch)
        yield _place(with_upper, chord, chord.rows[cut:], 1, pitch)


def _place(hypothesis: _Hypothesis, chord: _Chord, rows: list[int], voice: int, pitch: list[int]) -> _Hypothesis:
    """`hypothesis` with these `rows` of `chord` in `voice`."""
    height = sum(pitch[row] for row in rows) / len(rows)
    last_stop, last_height = hypothesis.last[voice]
    octaves = min(1, abs(height - last_height) / 12)
    cost = _DEPTH * voice + (_LEAP * octaves if last_stop == chord.start else _ENTRY)

    leaves_rest_above = voice > 0 and chord.may_split and rows == chord.rows
    cost += 2 * _SPLIT * leaves_rest_above
    for other, (other_stop, other_height) in enumerate(hypothesis.last):
        if other_stop > chord.start and (other_height - height) * (other - voice) > 0:
            cost += _CROSSING

    last = (*hypothesis.last[:voice], (chord.stop, height), *hypothesis.last[voice + 1 :])
    return _Hypothesis(hypothesis.cost + cost, last, (hypothesis.choices, rows, voice))


def _join_graces(rows: list[int], start: list[int], stop: list[int], pitch: list[int], voice: list[int]) -> None:
    """The grace notes among `rows`, which share a time, go together to the voice of the note nearest to them."""
    graces = [row for row in rows if stop[row] <= start[row]]
    if 0 < len(graces) < len(rows):
        level = sum(pitch[row] for row in graces) / len(graces)
        main = min((row for row in rows if stop[row] > start[row]), key=lambda row: abs(pitch[row] - level))
        for row in graces:
            voice[row] = voice[main]
