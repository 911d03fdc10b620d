"""Reference notes quantised to a song's tatums, as a path of notes and rests that its posterior can score.

A *symbol* is a MIDI number less `LOWEST`, or `REST`; each column of the evidence stands for one. The evidence's `shift`
is the semitones from a symbol's pitch up to the sung one, which is how a model in C major reads any key.

Shapes: B songs of up to T tatums.
"""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from mtlm.language.melody.tables import LOWEST, REST
from mtlm.music import Notes, Transcription
from mtlm.music.beat_grid import on_the_grid
from mtlm.systems.singing.evidence import SingingEvidence
from mtlm.systems.singing.grid import plain_grid
from mtlm.systems.singing.problem import MelodyProblem

_Event = tuple[int, int, int | None]
"""The first tatum, the stop, and the MIDI pitch or None for a rest."""


def nearest_events(
    references: Sequence[Transcription], evidence: SingingEvidence, problem: MelodyProblem
) -> tuple[Tensor, Tensor]:
    """[B, T] each: whether a note or rest starts at a tatum, and its column in the evidence (-1 past the end).

    A rest starts again at every bar line, and so does a note that is longer than a bar. Where the model or the
    evidence has no rest, a note lasts until the next one.
    """
    count, steps = evidence.log_likelihood.shape[:2]
    shifts = [[0] * steps] * count if evidence.shift is None else evidence.shift.tolist()
    model_has_rest = problem.tables.pitches[..., REST].isfinite().flatten(1).any(-1)
    has_rests = (model_has_rest & (problem.symbols == REST).any(-1)).tolist()

    starts = [[False] * steps for _ in range(count)]
    columns = [[-1] * steps for _ in range(count)]
    songs = zip(evidence.lengths.tolist(), problem.events.periods.tolist(), problem.symbols.tolist(), strict=True)
    for song, (length, period, symbols) in enumerate(songs):
        notes = on_the_grid(references[song])
        notes = notes[notes.pitch >= 0]

        # Notes are placed by their seconds. If the evidence has no grid of its own, score times are preferred.
        lines = plain_grid(length, period).time_s
        times = torch.stack([notes.onset_s, notes.offset_s])
        if evidence.settings:
            lines = evidence.settings[song].grid.time_s.cpu()
        elif notes.score_onset_q is not None and notes.score_duration_q is not None:
            lines = plain_grid(length, period).score_q
            times = torch.stack([notes.score_onset_q, notes.score_onset_q + notes.score_duration_q])

        events = _quantised(notes, times, lines[: length + 1], has_rests[song])
        for first, stop, pitch in _cut_at_bar_lines(events, period):
            column = symbols.index(REST) if pitch is None else _nearest_column(symbols, pitch - shifts[song][first])
            starts[song][first] = True
            columns[song][first:stop] = [column] * (stop - first)

    device = evidence.log_likelihood.device
    return torch.tensor(starts, device=device), torch.tensor(columns, device=device)


def _quantised(notes: Notes, times: Tensor, lines: Tensor, rests: bool) -> list[_Event]:
    """The events that fill the tatums between `lines` [tatums + 1], keeping the highest note that starts at each.

    `times` [2, notes] are the onsets and offsets, in the unit of `lines`.
    """
    tatums = len(lines) - 1
    nearest_line = lines[torch.bucketize(times.to(lines), lines[:-1] + lines.diff() / 2)]
    # Of several lines at one time, the last opens the tatum that has a length.
    firsts, stops = (torch.bucketize(nearest_line, lines, right=True) - 1).tolist()

    on_grid = ((times[1] > lines[0]) & (times[0] < lines[-1])).tolist()
    rows = sorted(itertools.compress(zip(firsts, notes.pitch.tolist(), stops, strict=True), on_grid))
    highest = {first: (pitch, stop) for first, pitch, stop in rows if first < tatums}

    # The tatums before the first note are a rest or, if there are none, take that note's pitch.
    first_pitch = rows[0][1] if rows else 0
    events: list[_Event] = [(0, min(highest, default=tatums), None if rests else first_pitch)]
    for first, following in itertools.pairwise([*highest, tatums]):
        pitch, stop = highest[first]
        stop = min(max(stop, first + 1), following) if rests else following
        events += [(first, stop, pitch), (stop, following, None)]
    return [(first, stop, pitch) for first, stop, pitch in events if stop > first]


def _cut_at_bar_lines(events: list[_Event], period: int) -> Iterator[_Event]:
    """`events`, with every rest and every note of more than `period` tatums cut at the bar lines."""
    for first, stop, pitch in events:
        is_cut = pitch is None or stop - first > period
        bar_lines = range((first // period + 1) * period, stop, period) if is_cut else ()
        for start, end in itertools.pairwise([first, *bar_lines, stop]):
            yield start, end, pitch


def _nearest_column(symbols: list[int], pitch: int) -> int:
    """The column among `symbols` whose pitch is nearest to the MIDI number `pitch`; 0 if none has a pitch."""
    pitched = [column for column, symbol in enumerate(symbols) if 0 <= symbol < REST]
    return min(pitched, key=lambda column: abs(symbols[column] + LOWEST - pitch), default=0)
