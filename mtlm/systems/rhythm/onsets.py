"""From played notes to the onsets that a rhythm model reads."""

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.music import Notes

MAX_ONSETS = 10_000

_TOGETHER_S = 0.03
"""Notes this close are always one chord."""
_SPREAD_S = 0.065
"""Notes this close are one chord if the keys are then held together."""
_ROLLED_S = 0.15
"""No chord takes longer to strike."""


class Onsets:
    """The N onsets of a take. The notes of a chord share one. It stays on the CPU when its evidence moves.

    Attributes:
        notes: the notes in order.
        event: for each note, the index of its onset.
        onset_s, release_s, pitch: [N] the mean time of the strokes, the last release, and the highest pitch.
    """

    def __init__(self, notes: Notes, event: Tensor) -> None:
        def merged(column: Tensor, how: str) -> Tensor:
            return column.new_zeros(count).scatter_reduce(0, event, column, how, include_self=False)

        self.notes, self.event, count = notes, event, int(event[-1]) + 1
        self.onset_s, self.release_s = merged(notes.onset_s.double(), "mean"), merged(notes.offset_s.double(), "amax")
        self.pitch = merged(notes.pitch, "amax")

    @classmethod
    def of(cls, notes: Notes) -> "Onsets":
        """Join the notes that were struck together."""
        notes = notes.to("cpu")
        if not (notes.onset_s.isfinite().all() and notes.offset_s.isfinite().all()):
            raise InputError("the times of the notes must be finite")
        notes = notes.sorted()
        event = _group(notes.onset_s.tolist(), notes.offset_s.tolist())
        count = len(set(event))
        if count < 2:
            what = "no notes" if count == 0 else "a single note" if len(notes) == 1 else "a single chord"
            raise InputError(f"holds {what}; a rhythm needs at least two onsets")
        if count > MAX_ONSETS:
            raise InputError(f"holds {count:,} onsets, more than the limit of {MAX_ONSETS:,}; split the take")
        return cls(notes, torch.tensor(event))


def _group(onsets: list[float], offsets: list[float]) -> list[int]:
    """The index of each note's onset. A fast run is as close as a spread chord, but its keys come up one by one."""
    event: list[int] = []
    first = 0
    for n, onset in enumerate(onsets):
        gap, spread = onset - onsets[n - 1], onset - onsets[first]
        together_s = min(offsets[first], offsets[n]) - onset
        held = gap <= _SPREAD_S and spread <= _ROLLED_S and together_s > max(2 * spread, _SPREAD_S)
        if n == 0 or not (spread <= _TOGETHER_S or held):
            first = n
        event.append(event[-1] + (first == n) if n else 0)
    return event
