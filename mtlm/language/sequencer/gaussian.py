"""The distribution that a `PooledPrior` gives over the activations of one library."""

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
        self.first_precision, self.carry, self.drift, self.precision = first_precision, carry, drift, precision
        self.basis, self.coupling = basis, coupling

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density [...] of activations [..., T, N]."""
        if value.shape[-2:] != self.event_shape:
            raise ValueError(f"expected activations [..., T, N] ending in {[*self.event_shape]}, not {[*value.shape]}")
        self._check_proper()
        frames, size = self.event_shape
        surprise = self._surprise(value, -self.carry).sub_(self.drift)
        projected = surprise @ self.basis
        squares = (
            self.first_precision * value[..., 0, :].square().sum(-1)
            + (surprise.square() @ self.precision).sum(-1)
            + (projected @ self.coupling * projected).sum((-2, -1))
        )
        gram = self.basis.T @ (self.basis / self.precision[:, None])
        low_rank = torch.linalg.slogdet(torch.diag(gram.new_ones(len(gram))) + self.coupling @ gram).logabsdet
        log_det = size * self.first_precision.log() + (frames - 1) * (self.precision.log().sum() + low_rank)
        return (log_det - squares - frames * size * math.log(2 * math.pi)) / 2

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw activations [*sample_shape, T, N]. As in the paper, the prior does not keep them within [0, 1]."""
        self._check_proper()
        spread = self.precision.rsqrt()
        # Scaled by `spread`, the precision is the identity outside a small subspace, where its root is taken.
        subspace, triangle = torch.linalg.qr(self.basis * spread[:, None])
        values, vectors = torch.linalg.eigh(triangle @ self.coupling @ triangle.T)
        axes = subspace @ vectors
        draws = torch.randn((*sample_shape, *self.event_shape), dtype=spread.dtype, device=spread.device)
        first, later = draws[..., 0, :], draws[..., 1:, :]
        first *= self.first_precision.rsqrt()
        later.add_(later @ axes * ((1 + values).rsqrt() - 1) @ axes.T).mul_(spread).add_(self.drift)
        for time in range(1, self.event_shape[0]):
            draws[..., time, 1:] += self.carry[1:] * draws[..., time - 1, :-1]
        return draws

    def add_gradient(self, total: Tensor, value: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Add the gradient of `-log_prob` at `value` to `total` [..., T, N] in place, for rows within `lengths`."""
        surprise = self._surprise(value, -self.carry).sub_(self.drift)
        return self._add_pull(total, value, _within(surprise, lengths), -self.carry, self.basis, self.coupling)

    def add_bound(self, total: Tensor, value: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Likewise add a bound on `|H| value`, where `H` is the Hessian of `-log_prob`."""
        surprise = _within(self._surprise(value, self.carry), lengths)
        return self._add_pull(total, value, surprise, self.carry, self.basis.abs(), self.coupling.abs())

    @staticmethod
    def _surprise(value: Tensor, carry: Tensor) -> Tensor:
        """Each row after the first, plus `carry` times the shifted row before it: [..., T - 1, N]."""
        surprise = value[..., 1:, :].clone()
        surprise[..., 1:].addcmul_(value[..., :-1, :-1], carry[1:])
        return surprise

    def _add_pull(
        self, total: Tensor, value: Tensor, surprise: Tensor, carry: Tensor, basis: Tensor, coupling: Tensor
    ) -> Tensor:
        """Weigh `surprise` by the precision, and hand it back to the entries that it was made from."""
        coupled = surprise @ basis @ coupling
        pull = surprise.mul_(self.precision)
        if len(coupling):
            pull.flatten(end_dim=-2).addmm_(coupled.flatten(end_dim=-2), basis.T)
        total[..., 0, :] += self.first_precision * value[..., 0, :]
        total[..., 1:, :] += pull
        total[..., :-1, :-1].addcmul_(pull[..., 1:], carry[1:])
        return total

    def _check_proper(self) -> None:
        if not self.precision.is_meta and not (self.precision > 0).all():
            raise InputError("a prior with every piece switched off is flat, and has no density or samples")


def _within(surprise: Tensor, lengths: Tensor | None) -> Tensor:
    return (
        surprise if lengths is None else surprise.mul_(inside(lengths - 1, surprise.shape[-2])[..., None].to(surprise))
    )
