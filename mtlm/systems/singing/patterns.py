"""A song's one-bar patterns as music.

A pattern is a distribution over bars, so it is shown by the most typical of the song's own bars that have it: the one
that agrees with the others at the most tatums. Shapes: T tatums in a song, M bars of W tatums.

A *tatum* is a sixteenth note.
"""

import itertools

import torch
from torch import Tensor

from mtlm.language.melody.tables import meter_of
from mtlm.music import Notes, Transcription
from mtlm.music.key import estimate_key
from mtlm.systems.patterns import PiecePattern, PiecePatterns
from mtlm.systems.result import Result
from mtlm.systems.singing.grid import Grid


def song_patterns(starts: Tensor, pitch: Tensor, pattern: Tensor, period: int, grid: Grid) -> PiecePatterns:
    """The patterns of one song's bars in which a note starts.

    Args:
        starts, pitch, pattern: [T] on the CPU: whether a note or rest starts at each tatum, its MIDI number or -1, and
            the pattern of the bar in which it starts.
        period: W.
        grid: the tatums' times.
    """
    starts, pitch = starts.view(-1, period), pitch.view(-1, period)  # [M, W]
    # Every bar has an onset, so the event at its last tatum has its pattern.
    of_bar = pattern.view(-1, period)[:, -1]
    is_sung = (starts & (pitch >= 0)).any(-1)

    # One bar is too little to tell the key by, so all are written in the song's.
    sung = pitch.flatten() >= 0
    time_s = grid.time_s[: len(sung) + 1]
    fifths = estimate_key(Notes(time_s[:-1], time_s[1:], pitch.flatten())[sung]).fifths

    found = []
    for number in of_bar[is_sung].unique().tolist():
        bars = (is_sung & (of_bar == number)).nonzero()[:, 0]
        agreement = sum((part[bars, None] == part[bars]).sum((1, 2)) for part in (starts, pitch))
        typical = int(bars[torch.as_tensor(agreement).argmax()])
        score = _bar(starts[typical], pitch[typical], typical * period, grid, fifths)
        found.append(PiecePattern(number, score, tuple(grid.time_s[bars * period].tolist())))
    return PiecePatterns.by_count(found)


def _bar(starts: Tensor, pitch: Tensor, first: int, grid: Grid, fifths: int) -> Result:
    """The bar of `starts` and `pitch` [W] from the tatum `first`. A note that is held into it is written from there."""
    lines = slice(first, first + len(starts) + 1)
    time_s = grid.time_s[lines] - grid.time_s[first]
    score_q = grid.score_q[lines] - grid.score_q[first]

    bounds = sorted({0, *starts.nonzero()[:, 0].tolist(), len(starts)})
    start, stop = torch.tensor(list(itertools.pairwise(bounds))).T
    notes = Notes(time_s[start], time_s[stop], pitch[start], score_q[start], score_q[stop] - score_q[start])
    notes = notes[(pitch[start] >= 0) & (score_q[stop] > score_q[start])]

    is_usual = float(score_q[-1]) == grid.meter.bar_q
    meter = grid.meter if is_usual else meter_of(max(round(4 * float(score_q[-1])), 1))
    tempo = 60 * float(score_q[-1] / time_s[-1])
    return Result.of(Transcription(notes, meter, tempo=tempo, key_fifths=fifths))
