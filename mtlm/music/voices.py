"""Written notes into the voices of their staves."""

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
_SAME_Q = 2e-3  # Score times that lie closer than this are one time.
# What a chord costs: for each voice above its own, after a gap in its voice, for a leap of an octave or more, for each
# voice on the wrong side of it, and on two stems.
_DEPTH, _ENTRY, _LEAP, _CROSSING, _SPLIT = 0.3, 2.0, 1.5, 4.0, 0.5
_BEAM, _MARGIN = 8, 7.0


@dataclass
class _Chord:
    """Rows of one start and stop, from the top down. Times are ranks. It may take one of the first `room` voices."""

    start: int
    stop: int
    rows: list[int]
    room: int = 2
    may_split: bool = False


class _Reading(NamedTuple):
    """Its cost, the stop and mean pitch of each voice's last chord, and its choices as (earlier, rows, voice)."""

    cost: float
    last: tuple[tuple[int, float], ...]
    choices: tuple | None


def assign_voices(notes: Notes) -> Notes:
    """The notes with the `voice` that an engraver would give each, from 1 to 4 on each staff, in linear time.

    Notes of one onset and length share a stem, unless two running voices merely meet in them. A line stays in its
    voice, the higher line takes the lower number, and a line alone returns to voice 1. A grace note joins the nearest
    note at its score time. No onset changes. Where more than four voices would sound, the oldest note ends early.

    Args:
        notes: notes [N] with score onsets and written lengths, in any order. Without `staff` they share one staff.

    Example:
        >>> onset, length = torch.tensor([0.0, 0, 1]), torch.tensor([2.0, 1, 1])
        >>> assign_voices(Notes(onset, onset + length, torch.tensor([60, 67, 69]), onset, length)).voice
        tensor([2, 1, 1])
    """
    if notes.score_onset_q is None or notes.score_duration_q is None:
        raise ValueError("voices need the notes' score_onset_q and score_duration_q")
    onset, length = (column.detach().cpu().double().numpy() for column in (notes.score_onset_q, notes.score_duration_q))
    times = np.sort(np.concatenate([onset, onset + length]))
    times = times[np.diff(times, prepend=-np.inf) > _SAME_Q]
    start, stop = (np.searchsorted(times, np.stack([onset, onset + length]), side="right") - 1).tolist()
    pitch = notes.pitch.tolist()
    staves = defaultdict(list)
    for row in sorted(range(len(notes)), key=lambda row: (start[row], -pitch[row])):
        staves[1 if notes.staff is None else int(notes.staff[row])].append(row)
    voice, written = [1] * len(notes), length.copy()
    for rows in staves.values():
        chords = _chords([row for row in rows if stop[row] > start[row]], start, stop, pitch)
        for row, end in ((row, chord.stop) for chord in chords for row in chord.rows if chord.stop != stop[row]):
            written[row] = times[end] - onset[row]
        for row, number in _search(chords, pitch):
            voice[row] = number + 1
        for _, together in groupby(rows, key=start.__getitem__):
            _join_graces(list(together), start, stop, pitch, voice)
    lengths = torch.from_numpy(written).to(notes.score_duration_q)
    return replace(notes, voice=torch.tensor(voice, dtype=torch.long, device=lengths.device), score_duration_q=lengths)


def _chords(rows: list[int], start: list[int], stop: list[int], pitch: list[int]) -> list[_Chord]:
    """One staff's chords in order of time and from the top down, cut so that no more than four sound at once."""
    passages: list[list[_Chord]] = []
    depths: list[int] = []
    sounding: list[_Chord] = []
    for now, together in groupby(rows, key=start.__getitem__):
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
            sounding.pop(0).stop = now
        sounding += new.values()
        passages[-1] += new.values()
        depths[-1] = max(depths[-1], len(sounding))
    for passage, depth in zip(passages, depths, strict=True):
        for chord in passage:
            chord.room, chord.may_split = max(2, depth), depth == 1 and len({pitch[row] for row in chord.rows}) > 1
    return [chord for passage in passages for chord in passage]


def _search(chords: list[_Chord], pitch: list[int]) -> Iterator[tuple[int, int]]:
    """Each row with its voice, from 0, in the cheapest reading that a beam finds."""
    beam = [_Reading(0.0, ((-1, 0.0),) * MAX_VOICES, None)]
    for chord in chords:
        best: dict[tuple, _Reading] = {}
        for reading in sorted((new for old in beam for new in _continue(old, chord, pitch)), key=lambda new: new.cost):
            # A voice that has fallen silent has no bearing on what follows.
            best.setdefault(tuple(last if last[0] >= chord.start else None for last in reading.last), reading)
        beam = list(best.values())[:_BEAM]
        beam = [reading for reading in beam if reading.cost < beam[0].cost + _MARGIN]
    choices = beam[0].choices
    while choices is not None:
        choices, rows, voice = choices
        yield from ((row, voice) for row in rows)


def _continue(reading: _Reading, chord: _Chord, pitch: list[int]) -> Iterator[_Reading]:
    for voice in range(chord.room):
        if reading.last[voice][0] <= chord.start:
            yield _place(reading, chord, chord.rows, voice, pitch)
    if chord.may_split and reading.last[0][0] == reading.last[1][0] == chord.start:
        gaps = [pitch[upper] - pitch[lower] for upper, lower in pairwise(chord.rows)]
        cut = gaps.index(max(gaps)) + 1
        upper = _place(reading._replace(cost=reading.cost + _SPLIT), chord, chord.rows[:cut], 0, pitch)
        yield _place(upper, chord, chord.rows[cut:], 1, pitch)


def _place(reading: _Reading, chord: _Chord, rows: list[int], voice: int, pitch: list[int]) -> _Reading:
    height = sum(pitch[row] for row in rows) / len(rows)
    stop, before = reading.last[voice]
    cost = _DEPTH * voice + (_LEAP * min(1, abs(height - before) / 12) if stop == chord.start else _ENTRY)
    cost += 2 * _SPLIT * (voice > 0 and chord.may_split and rows == chord.rows)  # It would leave a rest above it.
    for other, (until, level) in enumerate(reading.last):
        if until > chord.start and (level - height) * (other - voice) > 0:
            cost += _CROSSING
    last = (*reading.last[:voice], (chord.stop, height), *reading.last[voice + 1 :])
    return _Reading(reading.cost + cost, last, (reading.choices, rows, voice))


def _join_graces(rows: list[int], start: list[int], stop: list[int], pitch: list[int], voice: list[int]) -> None:
    """The grace notes among `rows`, which share a time, go together to the voice of the note nearest to them."""
    graces = [row for row in rows if stop[row] <= start[row]]
    if 0 < len(graces) < len(rows):
        level = sum(pitch[row] for row in graces) / len(graces)
        main = min((row for row in rows if stop[row] > start[row]), key=lambda row: abs(pitch[row] - level))
        for row in graces:
            voice[row] = voice[main]
