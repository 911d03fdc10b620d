"""Convert between score time, in quarter notes, and seconds under a piecewise constant tempo."""

from collections.abc import Mapping

import torch
from torch import Tensor

from mtlm.errors import InputError


def check_tempo(tempo: float, given: object = None) -> None:
    """Refuse a user's tempo, in quarter notes a minute, that is out of range. `given` is what it was parsed from."""
    if isinstance(tempo, str) or not 10 <= tempo <= 600:
        shown = tempo if given is None else given
        raise InputError(f"the tempo must be from 10 to 600 quarter notes a minute, not {shown}")


class TempoMap:
    """Tempos in quarter notes a minute, each from its score time on. The first also holds before; none means 120.

    Args:
        tempos: by score time.
        origin_s: the time of score time 0.

    Example:
        >>> TempoMap({0: 60, 4: 120}, origin_s=1).seconds(torch.tensor([0.0, 4.0, 6.0])).tolist()
        [1.0, 5.0, 6.0]
    """

    def __init__(self, tempos: Mapping[float, float], origin_s: float = 0.0) -> None:
        changes = torch.tensor(sorted(tempos.items()) or [(0.0, 120.0)], dtype=torch.float64)
        self._quarters = changes[:, 0].contiguous()
        self._rates = 60 / changes[:, 1]  # seconds per quarter note
        spans = torch.cat([self._quarters[:1] * self._rates[:1], self._quarters.diff() * self._rates[:-1]])
        self._seconds = spans.cumsum(0) + origin_s  # at each change

    @classmethod
    def through(cls, quarters: Tensor, seconds: Tensor) -> "TempoMap":
        """The map that is straight between two or more points: `quarters` [N] at `seconds` [N], both rising."""
        tempos = 60 * quarters.diff() / seconds.diff()
        origin_s = seconds[0] - quarters[0] * 60 / tempos[0]
        return cls(dict(zip(quarters[:-1].tolist(), tempos.tolist(), strict=True)), float(origin_s))

    @property
    def tempos(self) -> dict[float, float]:
        """By score time."""
        return dict(zip(self._quarters.tolist(), (60 / self._rates).tolist(), strict=True))

    def seconds(self, quarters: Tensor) -> Tensor:
        """The time of each score time."""
        span = (torch.searchsorted(self._quarters, quarters.contiguous(), right=True) - 1).clamp(min=0)
        return self._seconds[span] + (quarters - self._quarters[span]) * self._rates[span]

    def quarters(self, seconds: Tensor) -> Tensor:
        """The score time of each time."""
        span = (torch.searchsorted(self._seconds, seconds.contiguous(), right=True) - 1).clamp(min=0)
        return self._quarters[span] + (seconds - self._seconds[span]) / self._rates[span]

    def mean(self, start: float, stop: float) -> float:
        """The mean tempo between two score times."""
        quarters = torch.tensor([start, max(stop, start + 1e-3)], dtype=torch.float64)
        return round(float(60 * quarters.diff() / self.seconds(quarters).diff()), 6)
