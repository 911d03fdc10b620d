"""Forward and backward Kalman filters over a batch of linear-Gaussian chains.

    x[0] ~ Normal(mean, covariance)     x[t + 1] ~ Normal(F x[t], Q)     y[t] ~ Normal(H[t] . x[t], R[t])

Both filters work in information form, where they are the same recursion: multiply two Gaussian functions and
integrate variables out. They run as parallel scans, in O(log T) tensor operations and O(T) work.
With the forward message into step t and the backward message out of it, any other observation at t is scored
in constant time: `(forward[t] * other * backward[t]).log_integral()`.

Information form subtracts large numbers. Use float64 where Q is small beside the squares of the observations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

_LOG_2_PI = math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Potential:
    """A batch of functions `exp(-z' M z / 2)` of a state x [D], with `z = (x, 1)`: densities, likelihoods, messages.

    `form` is the symmetric M, with shape [D + 1, D + 1, ...]. The batch comes last here alone, as elementwise
    arithmetic on many tiny matrices is several times faster that way. Indexing and `dim` refer to the batch, and two
    potentials broadcast if their batches have equally many dimensions.
    """

    form: Tensor

    @classmethod
    def observation(cls, loading: Tensor, observed: Tensor, variance: Tensor) -> "Potential":
        """`Normal(observed; loading . x, variance)` as a function of x. Shapes [..., D], [...] and [...] broadcast."""
        *columns, variance = torch.broadcast_tensors(*loading.unbind(-1), -observed, variance)
        row = torch.stack(columns)
        form = row[:, None] * (row / variance)
        form[-1, -1] += variance.log() + _LOG_2_PI
        return cls(form)

    @classmethod
    def cat(cls, parts: Sequence["Potential"], dim: int) -> "Potential":
        """Join along a batch dimension, counted from the end."""
        return cls(torch.cat([part.form for part in parts], dim))

    def __getitem__(self, index: Any) -> "Potential":
        return Potential(self.form[(slice(None), slice(None), *(index if isinstance(index, tuple) else (index,)))])

    def __mul__(self, other: "Potential") -> "Potential":
        return Potential(self.form + other.form)

    def where(self, condition: Tensor, other: "Potential") -> "Potential":
        """This potential where `condition` [...] holds, and `other` elsewhere."""
        return Potential(torch.where(condition, self.form, other.form))

    def masked(self, seen: Tensor) -> "Potential":
        """This potential where `seen` [...] holds, and the constant 1 elsewhere."""
        return Potential(self.form.where(seen, 0))

    def marginalise(self, count: int) -> "Potential":
        """Integrate the first `count` variables out, one Schur complement each."""
        form, determinant = self.form, None
        for _ in range(count):
            sizes = [1, len(form) - 1]
            (pivot, row), (column, rest) = (part.split(sizes, 1) for part in form.split(sizes))
            form = torch.addcmul(rest, column, row / pivot, value=-1)
            determinant = pivot if determinant is None else determinant * pivot
        if determinant is not None:
            form[-1:, -1:].add_(determinant.log().sub_(count * _LOG_2_PI))
        return Potential(form)

    def log_integral(self) -> Tensor:
        """The logarithm of the integral over x, [...]."""
        return -0.5 * self.marginalise(len(self.form) - 1).form[0, 0]

    def as_observations(self) -> Tensor:
        """[D, D + 1, ...]: D observations (loading, observed) of variance 1 that amount to this, up to a factor."""
        form, rows = self.form, []
        for variable in range(len(form) - 1):
            # Where nothing is known about a variable, rounding is all that its row holds.
            row = form[variable] / form[variable, variable].clamp_min(1e-6).sqrt()
            form = torch.addcmul(form, row[:, None], row, value=-1)
            rows.append(torch.cat([row[:-1], -row[-1:]]))
        return torch.stack(rows)

    def mean(self) -> Tensor:
        """The mean [..., D] of the Gaussian that this function is proportional to."""
        form = self.form.movedim((0, 1), (-2, -1))
        return -torch.linalg.solve_ex(form[..., :-1, :-1], form[..., :-1, -1:]).result[..., 0]


def _gaussian_form(residual: Tensor, covariance: Tensor) -> Tensor:
    """The form of `Normal(residual @ z; 0, covariance)`."""
    constant = torch.linalg.slogdet(covariance).logabsdet + len(covariance) * _LOG_2_PI
    size = residual.shape[1]
    quadratic = residual.T @ torch.linalg.solve_ex(covariance, residual).result
    return quadratic + pad(constant.reshape(1, 1), (size - 1, 0, size - 1, 0))


class LinearDynamics:
    """How the state starts and moves, shared by a batch. Gradients flow to every argument.

    Args:
        mean, covariance: of the first state, [D] and [D, D].
        transition: F, [D, D].
        noise: Q, [D, D], positive definite.

    Example:
        A random walk that starts as Normal(0, 1), seen once at 0 through noise of variance 1:

        >>> one = torch.ones(1, 1)
        >>> walk, seen = LinearDynamics(torch.zeros(1), one, one, one), Potential.observation(one, 0 * one[0], one[0])
        >>> round(float(kalman_log_likelihood(walk, seen).exp()), 3)
        0.282
    """

    def __init__(self, mean: Tensor, covariance: Tensor, transition: Tensor, noise: Tensor) -> None:
        self.size, self.given = len(mean), (mean, covariance, transition, noise)
        identity = torch.eye(self.size, dtype=mean.dtype, device=mean.device)
        nothing = torch.zeros_like(mean)[:, None]
        self._initial = _gaussian_form(torch.cat([identity, -mean[:, None]], 1), covariance)
        # One step's density over two states, with the state to be integrated out first.
        self.forward_step = _gaussian_form(torch.cat([-transition, identity, nothing], 1), noise)
        self.backward_step = _gaussian_form(torch.cat([identity, -transition, nothing], 1), noise)
        self._in_pair = self._embedding([0], 2)
        self._in_triple = torch.cat([self._embedding([1, 0], 3), self._embedding([0, 2], 3)], 1)

    def _embedding(self, places: Sequence[int], states: int) -> Tensor:
        """The matrix that takes a flattened form to one over `states` states, its own being at `places`."""
        size = self.size
        identity = torch.eye(states * size + 1, dtype=self._initial.dtype, device=self._initial.device)
        slots = torch.cat([*(identity[:, place * size : (place + 1) * size] for place in places), identity[:, -1:]], 1)
        return torch.kron(slots, slots)

    def initial(self, *batch: int) -> Potential:
        """The density of the first state, with the given batch shape."""
        return Potential(self._initial[(..., *(None,) * len(batch))].expand(-1, -1, *batch))

    def push(self, message: Potential) -> Potential:
        """From a function of x[t] to `integral message(x[t]) p(x[t + 1] | x[t]) dx[t]`: the prediction step."""
        return self.link(message, self.forward_step).marginalise(self.size)

    def link(self, message: Potential, step: Tensor) -> Potential:
        """A function of two states: `message` of the first, times `step`, one form [2D + 1, 2D + 1] or a batch."""
        flat = message.form.reshape(self._in_pair.shape[1], -1)
        joint = torch.addmm(step.reshape(len(self._in_pair), -1), self._in_pair, flat)
        return Potential(joint.view(*step.shape[:2], *message.form.shape[2:]))

    def join(self, first: Potential, second: Potential) -> Potential:
        """From links (a, b) and (b, c) to the link (a, c)."""
        flat = torch.stack([first.form, second.form]).reshape(self._in_triple.shape[1], -1)
        side = 3 * self.size + 1
        return Potential((self._in_triple @ flat).view(side, side, *first.form.shape[2:])).marginalise(self.size)


def _scan(dynamics: LinearDynamics, first: Potential, links: Potential) -> Potential:
    """The message `first` [..., 1] and what it becomes after each of `links` [..., T], as [..., T + 1]."""
    steps = links.form.shape[-1]
    if steps == 0:
        return first
    even = _scan(dynamics, first, dynamics.join(links[..., :-1:2], links[..., 1::2])) if steps > 1 else first
    odd = dynamics.link(even[..., : (steps + 1) // 2], links[..., ::2].form).marginalise(dynamics.size)
    woven = torch.stack([even.form, pad(odd.form, (0, 1 - steps % 2))], -1).flatten(-2)
    return Potential(woven[..., : steps + 1])


def forward_filter(dynamics: LinearDynamics, evidence: Potential) -> Potential:
    """The forward messages `p(x[t], y[:t])`, with batch [..., T].

    Args:
        evidence: `p(y[t] | x[t])` with batch [..., T]; see `Potential.observation`. For a missing observation, and
            to pad a shorter chain at its end, use `Potential.masked`.
    """
    first = dynamics.initial(*evidence.form.shape[2:-1], 1)
    return _scan(dynamics, first, dynamics.link(evidence, dynamics.forward_step)[..., :-1])


def backward_filter(dynamics: LinearDynamics, evidence: Potential) -> Potential:
    """The backward messages `p(y[t + 1:] | x[t])`, with batch [..., T]. Arguments as for `forward_filter`."""
    links = dynamics.link(Potential(evidence.form.flip(-1)), dynamics.backward_step)[..., :-1]
    return Potential(_scan(dynamics, Potential(torch.zeros_like(evidence.form[..., :1])), links).form.flip(-1))


def kalman_log_likelihood(dynamics: LinearDynamics, evidence: Potential) -> Tensor:
    """`log p(y)`, [...], differentiable. Arguments as for `forward_filter`."""
    links = dynamics.link(evidence, dynamics.forward_step)
    while (steps := links.form.shape[-1]) > 1:
        links = Potential.cat([dynamics.join(links[..., :-1:2], links[..., 1::2]), links[..., steps // 2 * 2 :]], -1)
    return dynamics.link(dynamics.initial(*links.form.shape[2:]), links.form).log_integral()[..., 0]
