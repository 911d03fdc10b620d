"""Where a pitch swings regularly about a centre that holds."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

_HALF_CYCLES = (7, 8, 9, 10, 11, 12)
"""In frames: from 7 down to 4 Hz."""
_LEAST_SWING, _MOST_SWING = 0.3, 1.2
"""The pitch's standard deviation, in semitones."""
_STEADY = 0.3
"""The centre moves by less than this share of that."""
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
        swing, drift = (_spread(each - 60, 2 * half + 1) for each in (here, centre))
        regular = (swing > _LEAST_SWING) & (swing < _MOST_SWING) & (drift < _STEADY * swing)
        reach = 2 * half - _EDGE
        found = found.maximum(max_pool1d(regular.to(pitch.dtype), 2 * reach + 1, 1, reach))
    return found > 0


def _spread(values: Tensor, size: int) -> Tensor:
    return (avg_pool1d(values.square(), size, 1) - avg_pool1d(values, size, 1).square()).abs().sqrt()
