"""Stretches of a solo voice: what its front end measures, and what its performance model observes."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class SungEvents:
    """Stretches of a voice, each running to the next one's onset. Every field is [E], or [B, E] in a batch.

    Attributes:
        onset_s, offset_s: where the stretch starts, and where its sound ends, in float64.
        pitch: the pitch aimed at, as a fractional MIDI number.
        spread: how far the f0 strays from it, in semitones, vibrato aside.
        voiced_s: how long it is voiced.
    """

    onset_s: Tensor
    offset_s: Tensor
    pitch: Tensor
    spread: Tensor
    voiced_s: Tensor

    def __len__(self) -> int:
        return self.onset_s.shape[-1]
