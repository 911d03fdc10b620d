"""Convert score time, in quarter notes, to seconds under a piecewise constant tempo."""

from collections.abc import Mapping

import torch
from torch import Tensor


class TempoMap:
    """Tempos in quarter notes a minute, each from its score time on. The first also holds before; none means 120."""

    def __init__(self, tempos: Mapping[float, float]) -> None:
        changes = torch.tensor(sorted(tempos.items()) or [(0.0, 120.0)], dtype=torch.float64)
        self._quarters = changes[:, 0].contiguous()
        self._rates = 60 / changes[:, 1]  # seconds per quarter note
        spans = torch.cat([self._quarters[:1] * self._rates[:1], self._quarters.diff() * self._rates[:-1]])
        self._seconds = spans.cumsum(0)  # at each change

    def seconds(self, quarters: Tensor) -> Tensor:
        """The time since score time 0."""
        span = (torch.searchsorted(self._quarters, quarters.contiguous(), right=True) - 1).clamp(min=0)
        return self._seconds[span] + (quarters - self._quarters[span]) * self._rates[span]

    def mean(self, start: float, stop: float) -> float:
        """The mean tempo between two score times."""
        quarters = torch.tensor([start, max(stop, start + 1e-3)], dtype=torch.float64)
        return round(float(60 * quarters.diff() / self.seconds(quarters).diff()), 6)
