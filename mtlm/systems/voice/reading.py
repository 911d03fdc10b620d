"""A *reading*: the voice system's latent variables, a score aligned with a recording.

The recording is cut into events at its candidate onsets, and each note of the score is a run of events.

Shapes: B recordings of up to E events and N notes.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import to_front


class VoiceReading(NamedTuple):
    """One score for each piece. Every field is [..., B, E], and is zero where no note starts and past a piece's end.

    Attributes:
        starts: whether the event starts a note. The first always does.
        values: that note's value, as an index into `NOTE_VALUES`.
        pitches: its MIDI number.

    Example:
        >>> starts = torch.tensor([[True, False, True]])
        >>> VoiceReading.of_notes(starts, torch.tensor([[5, 2]]), torch.tensor([[60, 62]])).pitches.tolist()
        [[60, 0, 62]]
    """

    starts: Tensor
    values: Tensor
    pitches: Tensor

    @classmethod
    def of_notes(cls, starts: Tensor, values: Tensor, pitches: Tensor) -> "VoiceReading":
        """From `starts` [..., E] and a value and a pitch for each note [..., N]."""
        note = starts.cumsum(-1) - 1  # [..., E], the note that each event belongs to
        return cls(starts, values.long().gather(-1, note) * starts, pitches.long().gather(-1, note) * starts)

    def take(self, index: Any) -> "VoiceReading":
        """Index every field."""
        return VoiceReading(*(field[index] for field in self))


def values_and_pitches(reading: VoiceReading, count: int) -> Tensor:
    """[2, ..., N]: the values and the pitches of the first N = `count` notes of `reading` [..., E]."""
    return to_front(reading.starts, torch.stack([reading.values, reading.pitches]))[..., :count]


def next_starts(starts: Tensor, lengths: Tensor | None = None) -> Tensor:
    """For each event [..., E], the first later event that starts a note, or else `lengths` [...], by default E."""
    count = starts.shape[-1]
    index_if_start = torch.arange(count, device=starts.device).where(starts, count)
    shifted = pad(index_if_start[..., 1:], (0, 1), value=count)
    following = shifted.flip(-1).cummin(-1).values.flip(-1)  # a running minimum from the right
    return following if lengths is None else following.minimum(lengths[..., None])
