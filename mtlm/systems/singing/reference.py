"""Written notes as the events of a reading, so that a posterior can score them."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from mtlm.language.melody.tables import LOWEST, REST
from mtlm.music import Notes, Transcription
from mtlm.music.beat_grid import on_the_grid
from mtlm.systems.singing.evidence import SingingEvidence
from mtlm.systems.singing.grid import plain_grid
from mtlm.systems.singing.problem import MelodyProblem


def nearest_events(
    references: Sequence[Transcription], evidence: SingingEvidence, problem: MelodyProblem
) -> tuple[Tensor, Tensor]:
    """The `starts` and `column` [B, T] of each song's notes, cut as the melody models cut them.

    A rest starts again at every bar line, and so does a note that is longer than a bar. Where the model or the
    evidence has no rest, a note lasts until the next one.
    """
    count, steps = evidence.log_likelihood.shape[:2]
    shifts = [[0] * steps] * count if evidence.shift is None else evidence.shift.tolist()
    has_rests = (
        problem.tables.pitches[..., REST].isfinite().flatten(1).any(-1) & (problem.symbols == REST).any(-1)
    ).tolist()
    songs = zip(evidence.lengths.tolist(), problem.events.periods.tolist(), problem.symbols.tolist(), strict=True)
    starts, columns = [[False] * steps for _ in range(count)], [[-1] * steps for _ in range(count)]
    for index, (length, period, symbols) in enumerate(songs):
        notes = on_the_grid(references[index])
        notes = notes[notes.pitch >= 0]
        lines, times = plain_grid(length, period).time_s, torch.stack([notes.onset_s, notes.offset_s])
        if evidence.settings:
            lines = evidence.settings[index].grid.time_s.cpu()
        elif notes.score_onset_q is not None and notes.score_duration_q is not None:
            lines = plain_grid(length, period).score_q
            times = torch.stack([notes.score_onset_q, notes.score_onset_q + notes.score_duration_q])
        pitched = {column: symbol + LOWEST for column, symbol in enumerate(symbols) if 0 <= symbol < REST} or {
            0: LOWEST
        }
        for first, stop, pitch in _runs(notes, times, lines[: length + 1], has_rests[index]):
            again = (
                range((first // period + 1) * period, stop, period) if pitch is None or stop - first > period else ()
            )
            for start, end in itertools.pairwise([first, *again, stop]):
                gaps = {column: abs(own + shifts[index][start] - (pitch or 0)) for column, own in pitched.items()}
                column = symbols.index(REST) if pitch is None else min(gaps, key=gaps.__getitem__)
                starts[index][start], columns[index][start:end] = True, [column] * (end - start)
    device = evidence.log_likelihood.device
    return torch.tensor(starts, device=device), torch.tensor(columns, device=device)


def _runs(notes: Notes, times: Tensor, lines: Tensor, rests: bool) -> list[tuple[int, int, int | None]]:
    """The first tatum, the stop and the pitch (None for a rest) of what fills the tatums between `lines`."""
    # Of several lines at one time, the last opens the tatum that has a length.
    nearest = lines[torch.bucketize(times.to(lines), lines[:-1] + lines.diff() / 2)]
    firsts, stops = (torch.bucketize(nearest, lines, right=True) - 1).tolist()
    within = ((times[1] > lines[0]) & (times[0] < lines[-1])).tolist()
    rows = sorted(itertools.compress(zip(firsts, notes.pitch.tolist(), stops, strict=True), within))
    top = {first: (pitch, stop) for first, pitch, stop in rows if first < len(lines) - 1}
    runs: list[tuple[int, int, int | None]] = [
        (0, min(top, default=len(lines) - 1), None if rests else rows[0][1] if rows else 0)
    ]
    for first, following in itertools.pairwise([*top, len(lines) - 1]):
        pitch, stop = top[first]
        stop = min(max(stop, first + 1), following) if rests else following
        runs += [(first, stop, pitch), (stop, following, None)]
    return [run for run in runs if run[1] > run[0]]
