"""Vibrato detection: where a pitch oscillates at 4 to 7 Hz about a steady centre.

Shapes: B recordings of up to T frames of 10 ms. Pitches are MIDI numbers.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

# All were set by hand.
_HALF_CYCLES = (7, 8, 9, 10, 11, 12)
"""In frames: from 7 down to 4 Hz."""
_LEAST_SWING, _MOST_SWING = 0.3, 1.2
"""The range of the pitch's standard deviation over a cycle, in semitones."""
_STEADY = 0.3
"""The centre's standard deviation is less than this share of that."""
_EDGE = 6
"""The frames at each end that are left out, since a step to the next note may begin there."""


def in_vibrato(pitch: Tensor) -> Tensor:
    """[B, T]: whether a frame of `pitch`, which is NaN where unvoiced, lies inside at least two cycles of vibrato."""
    found = torch.zeros_like(pitch)
    for half in _HALF_CYCLES:
        around = pad(pitch, (2 * half, 2 * half), value=torch.nan)
        here = around[:, half:-half]
        # Half a cycle away, the swing is the opposite.
        centre = (around[:, : -2 * half] + 2 * here + around[:, 2 * half :]) / 4

        # Subtracting middle C keeps the squares small, so that their differences hold in float32.
        swing = _moving_std(here - 60, 2 * half + 1)  # [B, T]
        drift = _moving_std(centre - 60, 2 * half + 1)
        regular = (swing > _LEAST_SWING) & (swing < _MOST_SWING) & (drift < _STEADY * swing)

        # Each such frame vouches for the two cycles around it.
        reach = 2 * half - _EDGE
        found = found.maximum(max_pool1d(regular.to(pitch.dtype), 2 * reach + 1, 1, reach))
    return found > 0


def _moving_std(values: Tensor, size: int) -> Tensor:
    """[B, T - size + 1]: the standard deviation of each window of `size` frames of `values` [B, T]."""
    variance = avg_pool1d(values.square(), size, 1) - avg_pool1d(values, size, 1).square()
    return variance.abs().sqrt()
