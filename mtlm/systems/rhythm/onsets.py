"""Group played notes into onsets: the notes of a chord share one, and a rhythm model sees only the onsets.

Shapes: N notes and E onsets. Times are in seconds.
"""

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.music import Notes

MAX_ONSETS = 10_000

# Set by hand.
_TOGETHER_S = 0.03
"""Notes this close are always one chord."""
_SPREAD_S = 0.065
"""Notes this close are one chord if the keys are then held together."""
_ROLLED_S = 0.15
"""No chord takes longer to strike."""


class Onsets:
    """The onsets of one take. It stays on the CPU when its evidence moves.

    Attributes:
        notes: the N notes in order of time.
        event: [N] the index of each note's onset.
        onset_s: [E] the mean start of each onset's notes.
        release_s: [E] the last of their ends.
        pitch: [E] the highest of their MIDI pitches.
    """

    def __init__(self, notes: Notes, event: Tensor) -> None:
        count = int(event[-1]) + 1

        def by_onset(column: Tensor, reduction: str) -> Tensor:
            return column.new_zeros(count).scatter_reduce(0, event, column, reduction, include_self=False)

        self.notes = notes
        self.event = event
        self.onset_s = by_onset(notes.onset_s.double(), "mean")
        self.release_s = by_onset(notes.offset_s.double(), "amax")
        self.pitch = by_onset(notes.pitch, "amax")

    @classmethod
    def of(cls, notes: Notes) -> "Onsets":
        """Validate and sort `notes`, and join those that were struck together."""
        notes = notes.to("cpu")
        if not (notes.onset_s.isfinite().all() and notes.offset_s.isfinite().all()):
            raise InputError("the times of the notes must be finite")

        notes = notes.sorted()
        event = _number_chords(notes.onset_s.tolist(), notes.offset_s.tolist())
        count = len(set(event))
        if count < 2:
            what = "no notes" if count == 0 else "a single note" if len(notes) == 1 else "a single chord"
            raise InputError(f"holds {what}; a rhythm needs at least two onsets")
        if count > MAX_ONSETS:
            raise InputError(f"holds {count:,} onsets, more than the limit of {MAX_ONSETS:,}; split the take")
        return cls(notes, torch.tensor(event))


def _number_chords(onset_s: list[float], offset_s: list[float]) -> list[int]:
    """[N]: the index of each note's onset, for notes in order of time."""
    event = [0] if onset_s else []
    first = 0  # the first note of the current chord
    for note in range(1, len(onset_s)):
        gap_s = onset_s[note] - onset_s[note - 1]
        spread_s = onset_s[note] - onset_s[first]

        # A fast run is as dense as a rolled chord, but its keys come up one by one.
        overlap_s = min(offset_s[first], offset_s[note]) - onset_s[note]
        is_rolled = gap_s <= _SPREAD_S and spread_s <= _ROLLED_S and overlap_s > max(2 * spread_s, _SPREAD_S)

        if spread_s <= _TOGETHER_S or is_rolled:
            event.append(event[-1])
        else:
            event.append(event[-1] + 1)
            first = note
    return event
