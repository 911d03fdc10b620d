"""The input of the piano networks: variable-Q spectrograms at two time resolutions.

Shapes: N samples, T frames of `HOP_S` seconds.
"""

import torch
from torch import Tensor, nn

from mtlm.features.vqt import VariableQ

__all__ = ["HOP_S", "PianoSpectrogram"]

HOP_S = 0.02

_BINS_PER_OCTAVE = 36
_BINS = 288
_LOWEST_KEY = 21  # A0


class PianoSpectrogram(nn.Module):
    """Two variable-Q spectrograms on one axis: long windows resolve the pitches, and short ones the attacks.

    There are three bins for each of 96 semitones from A0, the middle one on the key.

    Args:
        cents: how far the recording's tuning lies above A440.

    Example:
        >>> PianoSpectrogram()(torch.randn(3, 8000), 8000, cents=torch.tensor([0.0, -20.0, 35.0])).shape
        torch.Size([3, 2, 288, 51])
    """

    def __init__(self, cents: float = 0.0) -> None:
        super().__init__()
        lowest = _LOWEST_KEY - 1 / 3 + cents / 100
        self.long = VariableQ(_BINS_PER_OCTAVE, _BINS, lowest, HOP_S, gamma_hz=8.0, filter_scale=2.5)
        self.short = VariableQ(_BINS_PER_OCTAVE, _BINS, lowest, HOP_S, gamma_hz=18.0, filter_scale=1.5)

    def forward(self, samples: Tensor, sample_rate: int, cents: Tensor | None = None) -> Tensor:
        """Magnitudes [..., 2, 288, T] of `samples` [..., N], each tuned a further `cents` [...] higher."""
        return torch.stack([self.long(samples, sample_rate, cents), self.short(samples, sample_rate, cents)], -3)
