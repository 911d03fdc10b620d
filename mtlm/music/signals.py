"""What a transcription is made from: audio, an f0 contour, beats."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Audio:
    """Mono `samples` [N], full scale at 1, and their rate in Hz."""

    samples: Tensor
    sample_rate: int

    @property
    def duration_s(self) -> float:
        return self.samples.shape[-1] / self.sample_rate


@dataclass(frozen=True, eq=False)
class Contour:
    """An f0 contour. Every field has shape [T].

    Attributes:
        time_s: rising frame times. Files that list voiced frames alone leave gaps in them.
        hz: the f0, or 0 where the frame is unvoiced.
        confidence: the tracker's belief in the frame, from 0 to 1.
        amplitude: the frame's RMS amplitude.
    """

    time_s: Tensor
    hz: Tensor
    confidence: Tensor | None = None
    amplitude: Tensor | None = None

    @property
    def voiced(self) -> Tensor:
        return self.hz > 0

    @property
    def pitch(self) -> Tensor:
        """Fractional MIDI numbers, NaN where unvoiced."""
        return torch.where(self.voiced, 69 + 12 * torch.log2(self.hz / 440), torch.nan)


@dataclass(frozen=True, eq=False)
class Beats:
    """Rising beat times [N] and, if known, each beat's integer place in its bar [N], 1 for a downbeat."""

    time_s: Tensor
    beat_in_bar: Tensor | None = None
