"""Forward and backward Kalman filters over a batch of linear-Gaussian chains.

    x[0] ~ Normal(mean, covariance)     x[t + 1] ~ Normal(F x[t], Q)     y[t] ~ Normal(H[t] . x[t], R[t])

Both filters work in information form, where they are the same recursion: multiply two Gaussian functions and
integrate variables out. They run as parallel scans, in O(log T) tensor operations and O(T) work.
With the forward message into step t and the backward message out of it, any other observation at t is scored
in constant time: `(forward[t] * other * backward[t]).log_integral()`.

Information form subtracts large numbers. Use float64 where Q is small beside the squares of the observations.

Shapes: T steps, a state x of D dimensions, a scalar observation y at each step, and `...` for the batch. A "link" is a
Gaussian function of two states, which carries a message from one of them to the other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

_LOG_2_PI = math.log(2 * math.pi)
_LEAST_PRECISION = 1e-6
"""The least pivot in `Potential.as_observations`, which keeps it from magnifying rounding errors. Set by hand."""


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
        # The error is row . z, with row = (loading, -observed). So M = row row' / variance, plus the normaliser.
        *entries, variance = torch.broadcast_tensors(*loading.unbind(-1), -observed, variance)
        row = torch.stack(entries)  # [D + 1, ...]
        form = row[:, None] * (row / variance)
        form[-1, -1] += variance.log() + _LOG_2_PI
        return cls(form)

    @classmethod
    def cat(cls, parts: Sequence["Potential"], dim: int) -> "Potential":
        """Join along a batch dimension, counted from the end."""
        return cls(torch.cat([part.form for part in parts], dim))

    def __getitem__(self, index: Any) -> "Potential":
        batch_index = index if isinstance(index, tuple) else (index,)
        return Potential(self.form[:, :, *batch_index])

    def __mul__(self, other: "Potential") -> "Potential":
        """The product of the two functions, whose exponents add."""
        return Potential(self.form + other.form)

    def where(self, condition: Tensor, other: "Potential") -> "Potential":
        """This potential where `condition` [...] holds, and `other` elsewhere."""
        return Potential(torch.where(condition, self.form, other.form))

    def masked(self, seen: Tensor) -> "Potential":
        """This potential where `seen` [...] holds, and the constant 1 elsewhere."""
        return Potential(self.form.where(seen, 0))

    def marginalise(self, count: int) -> "Potential":
        """Integrate the first `count` variables out, one Schur complement each."""
        form = self.form
        determinant = None
        for _ in range(count):
            # [[pivot, row], [column, rest]] becomes rest - column row / pivot.
            sizes = [1, len(form) - 1]
            top, bottom = form.split(sizes)
            pivot, row = top.split(sizes, 1)
            column, rest = bottom.split(sizes, 1)
            form = torch.addcmul(rest, column, row / pivot, value=-1)
            determinant = pivot if determinant is None else determinant * pivot

        # Each integral also gives a factor sqrt(2 pi / pivot), which goes into the constant term.
        if determinant is not None:
            form[-1:, -1:].add_(determinant.log().sub_(count * _LOG_2_PI))
        return Potential(form)

    def log_integral(self) -> Tensor:
        """The logarithm of the integral over x, [...]."""
        constant = self.marginalise(len(self.form) - 1).form[0, 0]
        return -0.5 * constant

    def as_observations(self) -> Tensor:
        """[D, D + 1, ...]: D observations (loading, observed) of variance 1 that amount to this, up to a factor."""
        # They are the rows of the Cholesky factor of M, with the sign of the last column turned.
        form = self.form
        rows = []
        for variable in range(len(form) - 1):
            # Where nothing is known about a variable, rounding is all that its row holds.
            row = form[variable] / form[variable, variable].clamp_min(_LEAST_PRECISION).sqrt()  # [D + 1, ...]
            form = torch.addcmul(form, row[:, None], row, value=-1)
            rows.append(torch.cat([row[:-1], -row[-1:]]))
        return torch.stack(rows)

    def mean(self) -> Tensor:
        """The mean [..., D] of the Gaussian that this function is proportional to."""
        form = self.form.movedim((0, 1), (-2, -1))  # [..., D + 1, D + 1]
        precision = form[..., :-1, :-1]
        linear_term = form[..., :-1, -1:]
        return -torch.linalg.solve_ex(precision, linear_term).result[..., 0]


def _gaussian_form(residual: Tensor, covariance: Tensor) -> Tensor:
    """The form [N, N] of `Normal(residual @ z; 0, covariance)`, for `residual` [D, N] and `covariance` [D, D]."""
    log_normaliser = torch.linalg.slogdet(covariance).logabsdet + len(covariance) * _LOG_2_PI
    quadratic = residual.T @ torch.linalg.solve_ex(covariance, residual).result
    # The last entry of z is 1, so a constant goes into the last corner.
    variables = residual.shape[1] - 1
    return quadratic + pad(log_normaliser.reshape(1, 1), (variables, 0, variables, 0))


class LinearDynamics:
    """How the state starts and moves, shared by a batch. Gradients flow to every argument.

    Args:
        mean, covariance: of the first state, [D] and [D, D].
        transition: F, [D, D].
        noise: Q, [D, D], positive definite.

    Attributes:
        size: D.
        given: the four arguments.
        forward_step, backward_step: [2D + 1, 2D + 1], the form of `p(x[t + 1] | x[t])` over `(x[t], x[t + 1], 1)` and
            over `(x[t + 1], x[t], 1)`. The state that a filter integrates out comes first.

    Example:
        A random walk that starts as Normal(0, 1), seen once at 0 through noise of variance 1:

        >>> one = torch.ones(1, 1)
        >>> walk, seen = LinearDynamics(torch.zeros(1), one, one, one), Potential.observation(one, 0 * one[0], one[0])
        >>> round(float(kalman_log_likelihood(walk, seen).exp()), 3)
        0.282
    """

    def __init__(self, mean: Tensor, covariance: Tensor, transition: Tensor, noise: Tensor) -> None:
        self.size = len(mean)
        self.given = (mean, covariance, transition, noise)

        # The residuals are x[0] - mean and x[t + 1] - F x[t].
        identity = torch.eye(self.size, dtype=mean.dtype, device=mean.device)
        no_offset = torch.zeros_like(mean)[:, None]
        self._initial = _gaussian_form(torch.cat([identity, -mean[:, None]], 1), covariance)
        self.forward_step = _gaussian_form(torch.cat([-transition, identity, no_offset], 1), noise)
        self.backward_step = _gaussian_form(torch.cat([identity, -transition, no_offset], 1), noise)

        # For `link`: a function of a, as one of (a, b).
        self._in_pair = self._embedding([0], 2)
        # For `join`: functions of (a, b) and of (b, c), as their product over (b, a, c).
        self._in_triple = torch.cat([self._embedding([1, 0], 3), self._embedding([0, 2], 3)], 1)

    def _embedding(self, places: Sequence[int], states: int) -> Tensor:
        """The matrix of 0s and 1s that takes a flattened form to one over `states` states, with its own at `places`."""
        size = self.size
        identity = torch.eye(states * size + 1, dtype=self._initial.dtype, device=self._initial.device)
        state_columns = [identity[:, place * size : (place + 1) * size] for place in places]
        selection = torch.cat([*state_columns, identity[:, -1:]], 1)
        # Flattened, P M P' is kron(P, P) times M.
        return torch.kron(selection, selection)

    def initial(self, *batch: int) -> Potential:
        """The density of the first state, with the given batch shape."""
        new_axes = (None,) * len(batch)
        return Potential(self._initial[..., *new_axes].expand(-1, -1, *batch))

    def push(self, message: Potential) -> Potential:
        """From a function of x[t] to `integral message(x[t]) p(x[t + 1] | x[t]) dx[t]`: the prediction step."""
        return self.link(message, self.forward_step).marginalise(self.size)

    def link(self, message: Potential, step: Tensor) -> Potential:
        """A function of two states: `message` of the first, times `step`, one form [2D + 1, 2D + 1] or a batch."""
        flat_message = message.form.reshape(self._in_pair.shape[1], -1)  # [(D + 1)^2, batch]
        flat_step = step.reshape(len(self._in_pair), -1)  # [(2D + 1)^2, 1 or batch]
        product = torch.addmm(flat_step, self._in_pair, flat_message)
        return Potential(product.view(*step.shape[:2], *message.form.shape[2:]))

    def join(self, first: Potential, second: Potential) -> Potential:
        """From links over (a, b) and (b, c) to the link over (a, c): their product, with b integrated out."""
        flat_links = torch.stack([first.form, second.form]).reshape(self._in_triple.shape[1], -1)
        side = 3 * self.size + 1
        product = (self._in_triple @ flat_links).view(side, side, *first.form.shape[2:])  # over (b, a, c, 1)
        return Potential(product).marginalise(self.size)


def _join_pairs(dynamics: LinearDynamics, links: Potential) -> Potential:
    """`links` [..., T] joined two by two, as [..., T // 2]. An odd last one is left out."""
    return dynamics.join(links[..., :-1:2], links[..., 1::2])


def _scan(dynamics: LinearDynamics, first: Potential, links: Potential) -> Potential:
    """The message `first` [..., 1] and what it becomes after each of `links` [..., T], as [..., T + 1]."""
    steps = links.form.shape[-1]
    if steps == 0:
        return first

    # The messages at the even steps are a scan of half the length, over pairs of links.
    even = _scan(dynamics, first, _join_pairs(dynamics, links)) if steps > 1 else first
    # Each message at an odd step is one link further.
    odd = dynamics.link(even[..., : (steps + 1) // 2], links[..., ::2].form).marginalise(dynamics.size)

    odd_form = pad(odd.form, (0, 1 - steps % 2))  # as long as `even`
    interleaved = torch.stack([even.form, odd_form], -1).flatten(-2)
    return Potential(interleaved[..., : steps + 1])


def forward_filter(dynamics: LinearDynamics, evidence: Potential) -> Potential:
    """The forward messages `p(x[t], y[:t])`, with batch [..., T].

    Args:
        evidence: `p(y[t] | x[t])` with batch [..., T]; see `Potential.observation`. For a missing observation, and
            to pad a shorter chain at its end, use `Potential.masked`.
    """
    first = dynamics.initial(*evidence.form.shape[2:-1], 1)
    links = dynamics.link(evidence, dynamics.forward_step)  # p(y[t], x[t + 1] | x[t])
    return _scan(dynamics, first, links[..., :-1])


def backward_filter(dynamics: LinearDynamics, evidence: Potential) -> Potential:
    """The backward messages `p(y[t + 1:] | x[t])`, with batch [..., T]. Arguments as for `forward_filter`."""
    # The same scan in reversed time, from the constant function 1.
    links = dynamics.link(Potential(evidence.form.flip(-1)), dynamics.backward_step)[..., :-1]
    constant = Potential(torch.zeros_like(evidence.form[..., :1]))
    messages = _scan(dynamics, constant, links)
    return Potential(messages.form.flip(-1))


def kalman_log_likelihood(dynamics: LinearDynamics, evidence: Potential) -> Tensor:
    """`log p(y)`, [...], differentiable. Arguments as for `forward_filter`."""
    # Join neighbours until one link is left: p(y, x[T] | x[0]).
    links = dynamics.link(evidence, dynamics.forward_step)
    while (steps := links.form.shape[-1]) > 1:
        paired = steps // 2 * 2
        links = Potential.cat([_join_pairs(dynamics, links), links[..., paired:]], -1)

    prior = dynamics.initial(*links.form.shape[2:])
    return dynamics.link(prior, links.form).log_integral()[..., 0]
