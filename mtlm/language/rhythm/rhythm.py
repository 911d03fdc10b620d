"""Written rhythms: what the language models learn from, score and sample."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from torch import Tensor

from mtlm.errors import InputError
from mtlm.music import Meter, Transcription

TICKS = 24
"""Ticks in a quarter note: a 32nd is 3 and a 16th triplet is 4."""

LONGEST = 8 * TICKS
"""The longest note value. A longer silence is a pause, which the timing model explains."""

CANDIDATES = (4, 6, 8, 9, 12, 16, 18, 24, 32, 36, 48, 64, 72, 96, 144)
"""The paper's note values in ticks: whole, half, quarter, 8th and 16th, each plain, dotted and as a triplet."""

COMMON_METERS = ("2/4", "3/4", "4/4", "6/8")
"""The metres among which the evidence chooses, unless a model is given others."""


@dataclass(frozen=True, eq=False)
class Rhythm:
    """The onsets of one voice in one metre.

    Attributes:
        onsets: [N] rising integer ticks from a bar line.
        meter: the time signature, if known.
        pitch: [N] MIDI numbers, if known.
        tempo: quarter notes a minute, if known.

    Example:
        >>> import torch
        >>> Rhythm(torch.tensor([48, 72, 108, 120]), Meter(3, 4)).values.tolist()
        [24, 36, 12]
    """

    onsets: Tensor
    meter: Meter | None = None
    pitch: Tensor | None = None
    tempo: float | None = None

    @property
    def values(self) -> Tensor:
        """[N - 1] note values in ticks, each running to the next onset (the paper's `x_n`)."""
        return self.onsets.diff()


def bar_ticks(meter: Meter) -> int:
    """The length of a bar (the paper's `G`)."""
    ticks = round(meter.bar_q * TICKS)
    if not TICKS <= ticks <= 2 * LONGEST:
        raise InputError(f"a bar of {meter} is not between 1 and 16 quarter notes long")
    return ticks


def grid(length: int) -> list[int]:
    """The ticks before `length` on which a note may start: those of 32nds and of 16th triplets."""
    return [tick for tick in range(length) if tick % 3 == 0 or tick % 4 == 0]


def as_rhythms(scores: Iterable[Transcription | Rhythm]) -> Iterator[Rhythm]:
    """The top voices of `scores`, cut at changes of metre, at pauses and at onsets off the grid."""
    for score in scores:
        if isinstance(score, Rhythm):
            yield score
        elif score.notes.score_onset_q is not None and len(score.notes) > 1:
            yield from _passages(score)


def _passages(score: Transcription) -> Iterator[Rhythm]:
    """The runs of the top voice that lie in one metre and on the grid, and have no pause."""
    from mtlm.music.melody import top_voice

    notes = top_voice(score.notes.to("cpu"))
    assert notes.score_onset_q is not None
    sections = [(0.0, score.meter), *score.meter_changes]
    for index, (start, meter) in enumerate(sections):
        end = sections[index + 1][0] if index + 1 < len(sections) else math.inf
        inside = (notes.score_onset_q >= start - 1e-6) & (notes.score_onset_q < end - 1e-6)
        pitch = notes.pitch[inside]
        exact = (notes.score_onset_q[inside] - start) * TICKS
        ticks = exact.round().long()

        on_grid = ((exact - ticks).abs() < 0.05) & ((ticks % 3 == 0) | (ticks % 4 == 0))
        values = ticks.diff()
        joined = on_grid[1:] & on_grid[:-1] & (values > 0) & (values <= LONGEST)
        cuts = ((~joined).nonzero()[:, 0] + 1).tolist()
        for onsets, pitches in zip(ticks.tensor_split(cuts), pitch.tensor_split(cuts), strict=True):
            if len(onsets) > 1:
                yield Rhythm(onsets, meter, pitches, score.tempo)
