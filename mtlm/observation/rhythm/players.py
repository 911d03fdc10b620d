"""The timing models of a batch of pieces, each with its own grid of tempi and its own noise, as padded tensors.

Shapes: B pieces of up to T intervals between onsets, X note values, V tempi. A tempo on a grid is in seconds per
quarter note.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import inside, pad_ragged, repeat_last
from mtlm.observation.rhythm.timing import Timing

# The grid around a tempo that the user gives. Set by hand.
_GIVEN_RANGE = 1.35
"""The factor by which a piece may depart from that tempo: less than that between two ways to write it."""
_GIVEN_STEPS = 20


class Players(ABC):
    """The timing models of B pieces.

    Attributes:
        tempi: [B, V] the grids in seconds per quarter note. Those with fewer tempi are padded.
        on_grid: [B, V], False in the padding.
    """

    tempi: Tensor
    on_grid: Tensor

    @staticmethod
    def of(timing: Timing, tempo: Tensor) -> "Players":
        """`timing` on its own grid where `tempo` [B] is 0, and elsewhere near so many quarter notes a minute."""
        given = tempo.tolist()
        if not timing.batched:
            near = [timing.between(*_range(each), _GIVEN_STEPS) if each else timing for each in given]
            return _OneByOne(near)

        default = timing.tempi
        sizes = [_GIVEN_STEPS if each else len(default) for each in given]
        step = torch.arange(max(sizes), device=default.device)  # [V]
        shortest, longest = _range(tempo.detach().clamp_min(1).unsqueeze(-1))
        near_given = shortest * (longest / shortest) ** (step.to(default.dtype) / (_GIVEN_STEPS - 1))  # [B, V]

        # The padding continues each grid's geometric series, so that it holds valid tempi.
        steps_beyond = (step - len(default) + 1).clamp_min(0)
        padded_default = default[step.clamp_max(len(default) - 1)] * (default[1] / default[0]) ** steps_beyond

        together = copy.deepcopy(timing)
        together.tempi = near_given.where(tempo.unsqueeze(-1) > 0, padded_default)
        return _Together(together, inside(torch.tensor(sizes, device=default.device), len(step)))

    @abstractmethod
    def tables(self, intervals: Tensor, lengths: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """`Timing.log_emit` [B, T, X, V] and `log_walk` [B, T, V, V] for `intervals` [B, T] and `values` [X]."""

    @abstractmethod
    def steady(self) -> "Players | None":
        """`Timing.steady` of each, on the same grids."""

    @abstractmethod
    def adapt(self, intervals: Tensor, lengths: Tensor, values: Tensor, tempi: Tensor) -> "Players":
        """`Timing.adapt` of each, for tensors [B, T]."""


class _Together(Players):
    """One timing model with a grid for each piece."""

    def __init__(self, timing: Timing, on_grid: Tensor) -> None:
        self.timing = timing
        self.tempi = timing.tempi
        self.on_grid = on_grid

    def tables(self, intervals: Tensor, lengths: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        intervals = repeat_last(intervals, lengths)
        log_walk = self.timing.log_walk(intervals).where(self.on_grid[:, None, None], -torch.inf)
        return self.timing.log_emit(intervals, values), log_walk.log_softmax(-1)

    def steady(self) -> Players | None:
        timing = self.timing.steady()
        return None if timing is None else _Together(timing, self.on_grid)

    def adapt(self, intervals: Tensor, lengths: Tensor, values: Tensor, tempi: Tensor) -> Players:
        if type(self.timing).adapt is Timing.adapt:
            return self
        timing = self.timing.adapt(intervals, values, tempi, lengths)  # type: ignore[call-arg]
        return _Together(timing, torch.ones_like(timing.tempi, dtype=torch.bool))


class _OneByOne(Players):
    """A timing model for each piece, run in turn. It serves a class that is not `batched`."""

    def __init__(self, timings: Sequence[Timing]) -> None:
        self.timings = timings
        self.tempi, sizes = pad_ragged([timing.tempi for timing in timings], 1)
        self.on_grid = inside(sizes, self.tempi.shape[-1])

    def tables(self, intervals: Tensor, lengths: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        emit = []
        walk = []
        for timing, own, length in zip(self.timings, intervals, lengths.tolist(), strict=True):
            pad_tempi = (0, self.tempi.shape[-1] - len(timing.tempi))
            pad_steps = (0, len(own) - length)
            emit.append(pad(timing.log_emit(own[:length], values), (*pad_tempi, 0, 0, *pad_steps)))
            walk.append(pad(timing.log_walk(own[:length]), (*pad_tempi, *pad_tempi, *pad_steps), value=-torch.inf))
        return torch.stack(emit), torch.stack(walk)

    def steady(self) -> Players | None:
        timings = [steady for timing in self.timings if (steady := timing.steady()) is not None]
        return _OneByOne(timings) if len(timings) == len(self.timings) else None

    def adapt(self, intervals: Tensor, lengths: Tensor, values: Tensor, tempi: Tensor) -> Players:
        adapted = []
        for timing, length, *rows in zip(self.timings, lengths.tolist(), intervals, values, tempi, strict=True):
            unpadded = [row[:length] for row in rows]
            adapted.append(timing.adapt(*unpadded))
        return _OneByOne(adapted)


def _range(tempo: Tensor | float) -> tuple[Tensor | float, Tensor | float]:
    """The shortest and the longest quarter note, in seconds, of a take at about `tempo`."""
    return 60 / tempo / _GIVEN_RANGE, 60 / tempo * _GIVEN_RANGE
