"""Forward and backward Kalman filters over a batch of linear-Gaussian chains.

    x[0] ~ Normal(mean, covariance)     x[t + 1] ~ Normal(F x[t], Q)     y[t] ~ Normal(H[t] . x[t], R[t])

Both filters work in information form, where they are the same recursion: multiply two Gaussian functions and
integrate variables out. With the forward message into step t and the backward message out of it, any other
observation at t is scored in constant time: `(forward[t] * other * backward[t]).log_integral()`.

Information form subtracts large numbers. Use float64 where Q is small beside the squares of the observations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

__all__ = ["LinearDynamics", "Potential", "backward_filter", "forward_filter", "kalman_log_likelihood"]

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

    def marginalise(self, count: int) -> "Potential":
        """Integrate the first `count` variables out, one Schur complement each."""
        form, determinant = self.form, None
        for _ in range(count):
            pivot, column = form[0, 0], form[1:, :1]
            form = torch.addcmul(form[1:, 1:], column, form[0, 1:] / pivot, value=-1)
            determinant = pivot if determinant is None else determinant * pivot
        if determinant is not None:
            form[-1, -1].add_(determinant.log().sub_(count * _LOG_2_PI))
        return Potential(form)

    def log_integral(self) -> Tensor:
        """The logarithm of the integral over x, [...]."""
        return -0.5 * self.marginalise(len(self.form) - 1).form[0, 0]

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
    """

    def __init__(self, mean: Tensor, covariance: Tensor, transition: Tensor, noise: Tensor) -> None:
        self.size = len(mean)
        identity = torch.eye(self.size, dtype=mean.dtype, device=mean.device)
        nothing = torch.zeros_like(mean)[:, None]
        self._initial = _gaussian_form(torch.cat([identity, -mean[:, None]], 1), covariance)
        # One step's density over two states, with the state to be integrated out first.
        self._forward = _gaussian_form(torch.cat([-transition, identity, nothing], 1), noise)
        self._backward = _gaussian_form(torch.cat([identity, -transition, nothing], 1), noise)
        slots = torch.eye(2 * self.size + 1, dtype=mean.dtype, device=mean.device)
        slots = torch.cat([slots[:, : self.size], slots[:, -1:]], 1)
        self._embedding = torch.kron(slots, slots)

    def initial(self, *batch: int) -> Potential:
        """The density of the first state, with the given batch shape."""
        return Potential(self._initial[(..., *(None,) * len(batch))].expand(-1, -1, *batch))

    def push(self, message: Potential) -> Potential:
        """From a function of x[t] to `integral message(x[t]) p(x[t + 1] | x[t]) dx[t]`: the prediction step."""
        return self._step(message, self._forward)

    def pull(self, message: Potential) -> Potential:
        """From a function of x[t + 1] to `integral p(x[t + 1] | x[t]) message(x[t + 1]) dx[t + 1]`."""
        return self._step(message, self._backward)

    def _step(self, message: Potential, step: Tensor) -> Potential:
        flat = message.form.reshape(self._embedding.shape[1], -1)
        joint = torch.addmm(step.reshape(-1, 1), self._embedding, flat)
        return Potential(joint.view(*step.shape, *message.form.shape[2:])).marginalise(self.size)


def forward_filter(dynamics: LinearDynamics, evidence: Potential, present: Tensor | None = None) -> Potential:
    """The forward messages `p(x[t], y[:t])`, with batch [..., T + 1].

    Args:
        evidence: `p(y[t] | x[t])` with batch [..., T]; see `Potential.observation`.
        present: booleans [..., T]. The chain skips a step that is not present: the state neither moves nor is seen.
    """
    *batch, steps = evidence.form.shape[2:]
    messages = [dynamics.initial(*batch)]
    for step in range(steps):
        moved = dynamics.push(messages[-1] * evidence[..., step])
        messages.append(moved if present is None else moved.where(present[..., step], messages[-1]))
    return Potential(torch.stack([message.form for message in messages], -1))


def backward_filter(dynamics: LinearDynamics, evidence: Potential, present: Tensor | None = None) -> Potential:
    """The backward messages `p(y[t + 1:] | x[t])`, with batch [..., T]. Arguments as for `forward_filter`."""
    messages = [Potential(torch.zeros_like(evidence.form[..., 0]))]
    for step in range(evidence.form.shape[-1] - 1, 0, -1):
        moved = dynamics.pull(messages[-1] * evidence[..., step])
        messages.append(moved if present is None else moved.where(present[..., step], messages[-1]))
    return Potential(torch.stack([message.form for message in reversed(messages)], -1))


def kalman_log_likelihood(dynamics: LinearDynamics, evidence: Potential, present: Tensor | None = None) -> Tensor:
    """`log p(y)`, [...], differentiable. Arguments as for `forward_filter`."""
    return forward_filter(dynamics, evidence, present)[..., -1].log_integral()
