"""P(intervals between onsets | note values), under a drifting tempo.

Tempo `v` is in seconds per quarter note, values `x` in quarter notes and intervals `d` in seconds. The tempo is a
Markov chain on a grid, and each interval is `v * x` with noise.

Shapes: T intervals, X note values, V tempi. The drift and noise of `GaussianTiming` follow Nakamura, Itoyama and
Yoshii (2016). The numbers of `ExpressiveTiming` were chosen on real performances (docs/rhythm.md).
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from mtlm import inference
from mtlm.errors import InputError
from mtlm.inference.ragged import repeat_last

SHORTEST_S = 0.04
"""Sampled intervals are at least this long."""

# The pauses of `ExpressiveTiming`, as a density over the log of the factor by which a note is stretched.
_PAUSE_RATE = 4
"""The rate of its exponential decay."""
_PAUSE_EDGE = 20
"""The slope with which its logarithm falls for a note that is shortened instead."""

# `ExpressiveTiming.adapt`.
_ADAPTED_STEPS = 20
"""The tempi on the finer grid."""
_FREE_BONUS = 0.15
"""Nats an interval, in favour of the free player. Values that were chosen to fit make the playing look steadier."""


class Timing(nn.Module, ABC):
    """A walk of the tempo on a grid, and the noise of each interval.

    Args:
        slowest, fastest: the ends of the grid in quarter notes a minute.
        steps: its number of tempi, evenly spaced in log tempo.

    Example:
        >>> timing, values = ExpressiveTiming(), torch.tensor([1, 0.5, 0.5, 2])
        >>> bool(timing.log_likelihood(0.6 * values, values) > timing.log_likelihood(0.6 * values, values.flip(0)))
        True
    """

    tempi: Tensor
    """[V] the grid in seconds per quarter note, rising."""
    batched: ClassVar[bool] = False
    """Whether the methods also work with a grid [..., V] for each piece, and `adapt` takes `lengths`. It is not
    inherited: a subclass that does not claim it is given one piece at a time."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.batched = vars(cls).get("batched", False)

    def __init__(self, slowest: float, fastest: float, steps: int) -> None:
        super().__init__()
        if not 0 < slowest < fastest < math.inf or not 2 <= steps <= 512:
            raise InputError("the tempo grid needs 0 < slowest < fastest, and 2 to 512 steps")
        self.slowest = slowest
        self.fastest = fastest
        self.steps = steps
        self.register_buffer("tempi", torch.linspace(math.log(60 / fastest), math.log(60 / slowest), steps).exp())

    @abstractmethod
    def log_emit(self, intervals: Tensor, values: Tensor) -> Tensor:
        """[..., T, X, V]: log p(d | x, v) for `intervals` [..., T] under `values` [X] or [..., T, X]."""

    @abstractmethod
    def log_walk(self, intervals: Tensor) -> Tensor:
        """[..., T, V, V]: log P(v' | v) after each of the `intervals` [..., T]."""

    @abstractmethod
    def _play(self, values: Tensor, tempi: Tensor) -> Tensor:
        """Intervals drawn for these values and tempi."""

    @abstractmethod
    def _drift(self, tempo: Tensor, interval: Tensor) -> Tensor:
        """The next tempo, drawn."""

    def between(self, shortest: Tensor | float, longest: Tensor | float, steps: int) -> Self:
        """The same model on another grid, whose ends are in seconds per quarter note."""
        other = copy.deepcopy(self)
        share = torch.linspace(0, 1, steps, dtype=self.tempi.dtype, device=self.tempi.device)
        other.tempi = shortest * (longest / shortest) ** share
        return other

    def adapt(self, intervals: Tensor, values: Tensor, tempi: Tensor) -> Self:
        """The model for this player, after a first estimate of the `intervals` as `values` at `tempi`, all [T]."""
        return self

    def steady(self) -> Self | None:
        """The model of a player who keeps strict time, if this one describes a freer player."""
        return None

    def log_likelihood(self, intervals: Tensor, values: Tensor, lengths: Tensor | None = None) -> Tensor:
        """log p(intervals | values) [...] for two tensors [..., T], summed over the paths of the tempo."""
        if lengths is not None:
            lengths = torch.as_tensor(lengths, device=intervals.device)
            intervals = repeat_last(intervals, lengths)
            values = repeat_last(values, lengths)

        log_emit = self.log_emit(intervals, values.unsqueeze(-1)).squeeze(-2)  # [..., T, V]
        walk = inference.TimeVarying(self.log_walk(intervals[..., :-1]))
        log_uniform = torch.zeros_like(self.tempi).log_softmax(-1)
        return inference.log_likelihood(log_uniform, walk, log_emit, lengths)

    def sample(self, values: Tensor, tempo: float | Tensor = 100.0) -> Tensor:
        """Intervals [..., T] that play `values` [..., T], starting at `tempo` quarter notes a minute."""
        values = values.to(self.tempi.dtype)
        current = torch.full_like(values[..., 0], 60) / tempo  # seconds per quarter note
        intervals = []
        for value in values.unbind(-1):
            intervals.append(self._play(value, current).clamp_min(SHORTEST_S))
            current = self._drift(current, intervals[-1])
            # Reflected, so that the walk does not cling to an end of the grid.
            current = 2 * current.clamp(self.tempi[0], self.tempi[-1]) - current
        return torch.stack(intervals, -1)


class GaussianTiming(Timing):
    """The paper's model: `v_n ~ Normal(v_n-1, drift^2)` and `d_n ~ Normal(v_n x_n, noise^2)`.

    Args:
        drift: in seconds per quarter note.
        noise: in seconds.
        outliers: a floor under the density of an interval, per second, so that a pause leaves a take possible.

    Example:
        >>> GaussianTiming(drift=1e-6, noise=1e-6).sample(torch.tensor([1, 0.5]), tempo=120).round(decimals=3).tolist()
        [0.5, 0.25]
    """

    batched = True

    def __init__(
        self,
        drift: float = 0.06,
        noise: float = 0.02,
        outliers: float = 1e-6,
        slowest: float = 40.0,
        fastest: float = 200.0,
        steps: int = 18,
    ) -> None:
        super().__init__(slowest, fastest, steps)
        if min(drift, noise, outliers) <= 0:
            raise InputError("drift, noise and outliers must be above 0")
        self.drift = drift
        self.noise = noise
        self.outliers = outliers

    def log_emit(self, intervals: Tensor, values: Tensor) -> Tensor:
        tempi = self.tempi[..., None, None, :]
        written = values.unsqueeze(-1) * tempi  # seconds

        # The true tempo is uniform in its cell of the grid, which adds a variance of width^2 / 12.
        log_spacing = (tempi[..., 1:2] / tempi[..., :1]).log()
        scale = (self.noise**2 + (written * log_spacing) ** 2 / 12).sqrt()
        error = (intervals[..., None, None] - written) / scale
        normal = -0.5 * error**2 - (scale * math.sqrt(2 * math.pi)).log()

        # The floor falls slowly with the error, so the nearest value still wins where none fits.
        return torch.logaddexp(normal, math.log(self.outliers) - error.abs().log1p())

    def log_walk(self, intervals: Tensor) -> Tensor:
        tempi = self.tempi[..., None, None, :]
        # The Gaussian's density times the width of the target's cell, which is in proportion to its `v`.
        walk = (tempi.log() - 0.5 * ((tempi - tempi.mT) / self.drift) ** 2).log_softmax(-1)
        return walk.expand(*intervals.shape, -1, -1)

    def _play(self, values: Tensor, tempi: Tensor) -> Tensor:
        return values * tempi + self.noise * torch.randn_like(values)

    def _drift(self, tempo: Tensor, interval: Tensor) -> Tensor:
        return tempo + self.drift * torch.randn_like(tempo)


class ExpressiveTiming(Timing):
    """Student-t noise on the log of each interval, a walk in log tempo that grows with time, and pauses.

    Args:
        noise: the scale of the error of any interval, in seconds.
        spread: that of an error whose variance grows with the interval, in seconds for an interval of one second.
        stretch: that of an error in proportion to the interval, as a share of it.
        contrast: how much a note beside a far longer one is drawn out, and is less sure, as a share of it.
        freedom: the Student-t's degrees of freedom.
        drift: the standard deviation of log tempo after one second.
        pauses: the weight of the player's holding back after a note of a second or more; a shorter note has less.

    Example:
        >>> ExpressiveTiming(steps=20).log_emit(torch.tensor([0.6, 0.3]), torch.tensor([0.5, 1, 2])).shape
        torch.Size([2, 3, 20])
    """

    batched = True

    _PLAYERS = ((1.0, 1.0), (6.0, 0.1), (3.0, 0.1), (1.0, 0.1))
    """The players that `adapt` chooses from, one free and three steady: factors on `noise` and on the expression."""
    _WAITS = 1e-4
    """The density, in log time, of a wait of any length after a note of a second or more."""
    _JUMPS = 1e-5
    """The chance after a second of a sudden change of tempo."""

    def __init__(
        self,
        noise: float = 0.005,
        spread: float = 0.04,
        stretch: float = 0.03,
        contrast: float = 0.1,
        freedom: float = 2.5,
        drift: float = 0.02,
        pauses: float = 0.1,
        slowest: float = 32.0,
        fastest: float = 250.0,
        steps: int = 48,
    ) -> None:
        super().__init__(slowest, fastest, steps)
        if min(noise, freedom, drift, pauses) <= 0 or min(spread, stretch, contrast) < 0:
            raise InputError("noise, freedom, drift and pauses must be above 0, and no scale of the timing below 0")
        self.noise = noise
        self.spread = spread
        self.stretch = stretch
        self.contrast = contrast
        self.freedom = freedom
        self.drift = drift
        self.pauses = pauses

    def log_emit(self, intervals: Tensor, values: Tensor) -> Tensor:
        # How much shorter each interval is than its neighbours. Scales that depend on the intervals as played, and
        # not as written, keep the chain first-order. Each is [..., T, 1, 1].
        log_interval = intervals.log()[..., None, None]
        before_longer = log_interval.diff(dim=-3, append=log_interval[..., -1:, :, :]).clamp(0, 1)
        after_longer = (-log_interval.diff(dim=-3, prepend=log_interval[..., :1, :, :])).clamp(0, 1)
        drawn_out = self.contrast * (1.2 * before_longer + torch.minimum(before_longer, after_longer))
        variance = self._variance(log_interval.exp()) + self.contrast**2 * (before_longer**2 + after_longer**2)

        # excess = log d - drawn_out - log(x v): [..., T, X, V]. Tensors of this size are changed in place.
        excess = log_interval - drawn_out - (values.unsqueeze(-1) * self.tempi[..., None, None, :]).log()

        # Student-t: constant - log(variance) / 2 - (nu + 1) / 2 * log(1 + excess^2 / (nu * variance)).
        nu = self.freedom
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu * math.pi)
        played = torch.addcmul(excess.new_ones(()), excess, excess / (nu * variance)).log_()
        played = torch.add(constant - 0.5 * variance.log(), played, alpha=-(nu + 1) / 2)

        # A pause: max(pauses * rate * exp(-rate * excess), _WAITS), with a soft edge below 0, times min(d, 1).
        log_peak = (_PAUSE_RATE * self.pauses * torch.ones_like(log_interval)).log()
        paused = excess.clamp_min(0).mul_(-_PAUSE_RATE).add_(log_peak)
        paused.clamp_min_(math.log(self._WAITS))
        paused.add_(excess.clamp(-2, 0), alpha=_PAUSE_EDGE)
        paused.add_(log_interval.clamp_max(0))

        # Both are densities of log d, and p(d) = p(log d) / d.
        return torch.logaddexp(played, paused).sub_(log_interval)

    def _variance(self, seconds: Tensor) -> Tensor:
        """The squared scale of the log of an interval."""
        return self.stretch**2 + self.spread**2 / seconds + (self.noise / seconds) ** 2

    def log_walk(self, intervals: Tensor) -> Tensor:
        tempi = self.tempi[..., None, None, :]
        step = (tempi / tempi.mT).log().abs()  # [..., 1, V, V], in log tempo
        spacing = step[..., :1, 1:2]
        seconds = intervals[..., None, None].clamp_max(4)  # [..., T, 1, 1]
        variance = self.drift**2 * seconds

        # A Gaussian narrower than the grid would never move: the neighbours get at least their share of the variance.
        is_neighbour = (step / spacing).round() == 1
        log_neighbour = (variance / (2 * spacing**2)).clamp_max(0.1).log().where(is_neighbour, -50)
        log_drift = torch.maximum(-0.5 * step**2 / variance, log_neighbour)

        # A sudden change has the Laplace density 5 exp(-10 |step|), times the width of a cell.
        log_jump = (self._JUMPS * seconds**2 * spacing * 5).log() - 10 * step
        log_weight = torch.maximum(log_drift, log_jump)
        del log_jump  # [..., T, V, V] is large.
        return log_weight.log_softmax(-1)

    def adapt(self, intervals: Tensor, values: Tensor, tempi: Tensor, lengths: Tensor | None = None) -> Self:
        """A finer grid around `tempi`, and the kind of player under which `values` are most probable.

        With tensors [B, T] and their `lengths` [B], each piece gets a grid and a player of its own.
        """
        counts = intervals.new_full((), intervals.shape[-1]) if lengths is None else lengths
        tempi = tempi if lengths is None else repeat_last(tempi, lengths)
        low, high = tempi.aminmax(dim=-1, keepdim=True)

        def player(kind: Tensor) -> Any:
            """The model for rows [..., 2] of `_PLAYERS`. A freer player's grid reaches further beyond `tempi`."""
            margin = 1.05 + 0.1 * kind[..., 1:]
            factors = kind.tolist() if kind.dim() == 1 else kind[..., None, None, None].unbind(-4)
            return self.between(low / margin, high * margin, _ADAPTED_STEPS)._scale(*factors)

        # All kinds are scored at once, along a new first dimension.
        kinds = intervals.new_tensor(self._PLAYERS)
        all_kinds = kinds.view(-1, *[1] * counts.dim(), 2)
        scores = player(all_kinds).log_likelihood(intervals, values, lengths)  # [kinds] or [kinds, B]
        scores[0] += _FREE_BONUS * counts
        best = torch.embedding(kinds, scores.argmax(0))
        return player(best)

    def steady(self) -> Self:
        player = copy.deepcopy(self)._scale(noise=3.0, expression=0.1)
        player.stretch = math.log(self.fastest / self.slowest) / self.steps / 3  # It must span a cell of the grid.
        return player

    def _scale(self, noise: Any, expression: Any) -> Self:
        """Multiply the scales in place, by two numbers or by tensors [..., 1, 1, 1] with one for each piece."""
        self.noise = self.noise * noise
        for name in ("spread", "stretch", "contrast", "drift", "pauses"):
            setattr(self, name, getattr(self, name) * expression)
        return self

    def _play(self, values: Tensor, tempi: Tensor) -> Tensor:
        written = values * tempi
        error = torch.distributions.StudentT(torch.full_like(written, self.freedom), validate_args=False).sample()
        return written * (error * self._variance(written).sqrt()).exp()

    def _drift(self, tempo: Tensor, interval: Tensor) -> Tensor:
        return tempo * (self.drift * interval.sqrt() * torch.randn_like(tempo)).exp()
