"""What the performance model observes."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Events:
    """Stretches of a voice, each running to the next one's onset. Every field is float64 [E].

    Attributes:
        onset_s, offset_s: where the stretch starts, and where its sound ends.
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
        return len(self.onset_s)
