"""A take's note patterns as music: each half note's rhythm in `PatternModel`, before divisions and syncopations.

A *take* is one performance. A *pattern* is a sequence of note values that fills a half note or a whole one.

Shapes: T intervals in a take. Values are in ticks, `TICKS` to a quarter note.
"""

import torch
from torch import Tensor

from mtlm.language.rhythm import TICKS, PatternModel
from mtlm.music import Meter, Notes, Transcription
from mtlm.systems.patterns import PiecePattern, PiecePatterns
from mtlm.systems.result import Result

_MIDDLE_LINE = 71
"""The MIDI pitch on which a rhythm is written."""
_QUARTER_S = 0.5
"""The tempo of a pattern's own score."""


def take_patterns(model: PatternModel, states: Tensor, onset_s: Tensor) -> PiecePatterns:
    """The patterns on the path of `states` [T], each of which stands before the note played at `onset_s` [T]."""
    pattern = model.state_pattern[states].cpu()
    opens = (model.state_shift[states] >= 0).cpu()

    found = []
    for number in pattern[opens].unique().tolist():
        times = onset_s[opens & (pattern == number)]
        found.append(PiecePattern(number, _bar(model.patterns[number]), tuple(times.tolist())))
    return PiecePatterns.by_count(found)


def _bar(values: tuple[int, ...]) -> Result:
    """One bar of these note values, which fill a half note or a whole one."""
    length_q = torch.tensor(values, dtype=torch.float64) / TICKS
    onset_q = length_q.cumsum(0) - length_q
    pitch = torch.full((len(values),), _MIDDLE_LINE)
    notes = Notes(_QUARTER_S * onset_q, _QUARTER_S * (onset_q + length_q), pitch, onset_q, length_q)
    return Result.of(Transcription(notes, Meter(sum(values) // TICKS, 4), key_fifths=0))
