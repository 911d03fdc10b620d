"""The linear Gaussian Markov chain that a `PooledPrior` gives over activations: its density, samples and gradient.

A row's innovation is the row less its mean given the row before.
Shapes: T time frames, N library frames, R the rank of the coupling between library frames.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from mtlm.errors import InputError
from mtlm.inference.ragged import inside


class PooledGaussian(Distribution):
    """A Gaussian chain over activations [T, N], the transpose of the paper's `A`.

    The first row is `Normal(0, 1 / first_precision)`. Entry `i` of each later row has the mean
    `carry[i] * previous[i - 1] + drift[i]`, and the row has the precision `diag(precision) + basis coupling basis'`.

    Args:
        frames: T.
        first_precision: a scalar.
        carry, drift, precision: [N]. `carry` is zero at the first frame of each sound.
        basis, coupling: [N, R] and [R, R]. R may be zero.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.real, 2)

    def __init__(
        self,
        frames: int,
        first_precision: Tensor,
        carry: Tensor,
        drift: Tensor,
        precision: Tensor,
        basis: Tensor,
        coupling: Tensor,
    ) -> None:
        super().__init__(event_shape=torch.Size((frames, len(carry))), validate_args=False)
        self.first_precision = first_precision
        self.carry = carry
        self.drift = drift
        self.precision = precision
        self.basis = basis
        self.coupling = coupling

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density [...] of activations [..., T, N]."""
        if value.shape[-2:] != self.event_shape:
            raise ValueError(f"expected activations [..., T, N] ending in {[*self.event_shape]}, not {[*value.shape]}")
        self._check_proper()
        frames, size = self.event_shape

        innovation = self._add_previous(value, -self.carry).sub_(self.drift)  # [..., T - 1, N]
        projected = innovation @ self.basis  # [..., T - 1, R]
        squares = (
            self.first_precision * value[..., 0, :].square().sum(-1)
            + (innovation.square() @ self.precision).sum(-1)
            + (projected @ self.coupling * projected).sum((-2, -1))
        )

        # The matrix determinant lemma: det(D + U C U') = det(D) det(I + C U' D^-1 U).
        gram = self.basis.T @ (self.basis / self.precision[:, None])  # [R, R]
        identity = torch.diag(gram.new_ones(len(gram)))
        low_rank = torch.linalg.slogdet(identity + self.coupling @ gram).logabsdet
        log_det = size * self.first_precision.log() + (frames - 1) * (self.precision.log().sum() + low_rank)
        return (log_det - squares - frames * size * math.log(2 * math.pi)) / 2

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw activations [*sample_shape, T, N]. As in the paper, the prior does not keep them within [0, 1]."""
        self._check_proper()
        spread = self.precision.rsqrt()  # [N]

        # Scaled by `spread`, a row's precision is I + axes diag(values) axes', with orthonormal axes [N, R].
        subspace, triangle = torch.linalg.qr(self.basis * spread[:, None])
        values, vectors = torch.linalg.eigh(triangle @ self.coupling @ triangle.T)
        axes = subspace @ vectors

        draws = torch.randn((*sample_shape, *self.event_shape), dtype=spread.dtype, device=spread.device)
        first = draws[..., 0, :]
        first *= self.first_precision.rsqrt()

        # The innovations: white noise times that matrix's inverse root, I + axes diag((1 + values)^-1/2 - 1) axes'.
        later = draws[..., 1:, :]
        later.add_(later @ axes * ((1 + values).rsqrt() - 1) @ axes.T)
        later.mul_(spread).add_(self.drift)

        for time in range(1, self.event_shape[0]):
            draws[..., time, 1:] += self.carry[1:] * draws[..., time - 1, :-1]
        return draws

    def add_gradient(self, total: Tensor, value: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Add the gradient of `-log_prob` at `value` to `total` [..., T, N] in place, for rows within `lengths`."""
        innovation = self._add_previous(value, -self.carry).sub_(self.drift)
        innovation = _zero_padding(innovation, lengths)
        return self._add_transposed(total, value, innovation, -self.carry, self.basis, self.coupling)

    def add_bound(self, total: Tensor, value: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Likewise add a bound on `|H| value`, where `H` is the Hessian of `-log_prob`."""
        # The gradient's linear part, with every factor replaced by its absolute value.
        innovation = _zero_padding(self._add_previous(value, self.carry), lengths)
        return self._add_transposed(total, value, innovation, self.carry, self.basis.abs(), self.coupling.abs())

    @staticmethod
    def _add_previous(value: Tensor, carry: Tensor) -> Tensor:
        """value[t, i] + carry[i] * value[t - 1, i - 1] for each t from 1: [..., T - 1, N]."""
        rows = value[..., 1:, :].clone()
        rows[..., 1:].addcmul_(value[..., :-1, :-1], carry[1:])
        return rows

    def _add_transposed(
        self, total: Tensor, value: Tensor, innovation: Tensor, carry: Tensor, basis: Tensor, coupling: Tensor
    ) -> Tensor:
        """Add M' P innovation, and the first row's term, to `total` [..., T, N]. `innovation` is overwritten.

        M is the linear map `_add_previous`, and P = diag(precision) + basis coupling basis'.
        """
        coupled = innovation @ basis @ coupling  # [..., T - 1, R]
        weighted = innovation.mul_(self.precision)
        if len(coupling):
            weighted.flatten(end_dim=-2).addmm_(coupled.flatten(end_dim=-2), basis.T)

        total[..., 0, :] += self.first_precision * value[..., 0, :]
        total[..., 1:, :] += weighted
        total[..., :-1, :-1].addcmul_(weighted[..., 1:], carry[1:])
        return total

    def _check_proper(self) -> None:
        if not self.precision.is_meta and not (self.precision > 0).all():
            raise InputError("a prior with every piece switched off is flat, and has no density or samples")


def _zero_padding(innovation: Tensor, lengths: Tensor | None) -> Tensor:
    """Set `innovation` [..., T - 1, N] to 0, in place, past the end of chains of `lengths` [...] rows."""
    if lengths is None:
        return innovation
    is_row = inside(lengths - 1, innovation.shape[-2])
    return innovation.mul_(is_row[..., None].to(innovation))
