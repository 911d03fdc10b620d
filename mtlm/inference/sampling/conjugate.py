"""Pyro's Dirichlet and Beta, drawn in log space so that they stay right at tiny concentrations.

A Gamma(a) draw is about `U ** (1 / a)`, which underflows for a small `a`; torch then returns a uniform vector where
the truth is nearly one-hot. Its logarithm, `log Gamma(a + 1) + log(U) / a`, does not underflow. U is uniform on (0, 1).

Shapes: K categories, and `...` for the batch.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from mtlm.inference.pyro_loader import distributions as dist
from mtlm.inference.semirings import SUM, finite_max, safe_log


def _normalised(log_weights: Tensor) -> Tensor:
    """`log_softmax` that leaves a row of -inf as it is."""
    log_weights = log_weights - finite_max(log_weights)
    return log_weights - SUM.sum(log_weights, -1).clamp_min(0).unsqueeze(-1)


class Dirichlet(dist.Dirichlet):
    """A Dirichlet over the last dimension of `concentration`. A concentration of 0 marks a forbidden category.

    A row of zeros has no category: its log probabilities are all -inf. Validation reads values back to the host, so it
    is off unless `validate_args` is true.
    """

    arg_constraints = {"concentration": constraints.independent(constraints.nonnegative, 1)}  # noqa: RUF012

    def __init__(self, concentration: Tensor, validate_args: bool | None = None) -> None:
        super().__init__(concentration, validate_args=bool(validate_args))

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Dirichlet":
        return Dirichlet(self.concentration.expand(*batch_shape, -1), self._validate_args)

    def posterior(self, counts: Tensor) -> "Dirichlet":
        """The distribution after `counts` [..., K] of each category were seen."""
        return Dirichlet(self.concentration + counts, self._validate_args)

    def conjugate_update(self, other: torch.distributions.Dirichlet) -> tuple["Dirichlet", Tensor]:
        """Pyro's product of two densities, and its log normaliser. Counts n go in as `Dirichlet(n + 1)`."""
        # Pyro adds before it subtracts 1, which rounds a tiny prior away.
        updated = self.posterior(other.concentration - 1)
        normaliser = _log_beta(updated.concentration) - _log_beta(self.concentration) - _log_beta(other.concentration)
        return updated, normaliser

    @property
    def log_mean(self) -> Tensor:
        """The logarithm of the mean, [..., K]."""
        return _normalised(safe_log(self.concentration))

    def sample_log(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """The logarithm of a draw, [*sample_shape, ..., K]: finite for every allowed category. Reparameterised."""
        dtype = self.concentration.dtype
        concentration = self.concentration.to(torch.promote_types(dtype, torch.float32))
        concentration = concentration.expand(*sample_shape, *concentration.shape)
        forbidden = concentration == 0
        concentration = concentration.masked_fill(forbidden, 1)
        limits = torch.finfo(concentration.dtype)

        # A Dirichlet draw is K draws of Gamma(a) = Gamma(a + 1) * U ** (1 / a), normalised.
        boosted = dist.Gamma(concentration + 1, torch.ones_like(concentration), validate_args=False).rsample()
        log_uniform = torch.rand_like(concentration).clamp_min(limits.tiny).log()

        # Dividing by a in two steps, around a shift, keeps the largest log(U) / a finite even where all would overflow.
        scale = finite_max(concentration.masked_fill(forbidden, 0)).clamp(limits.tiny, 1)  # [..., 1]
        scaled_quotient = (log_uniform / (concentration / scale)).masked_fill(forbidden, -torch.inf)
        log_gamma = boosted.log() + (scaled_quotient - finite_max(scaled_quotient)) / scale

        log_draw = _normalised(log_gamma).clamp_min(torch.finfo(dtype).min)
        return log_draw.masked_fill(forbidden, -torch.inf).to(dtype)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """A draw as probabilities. Allowed categories are kept above 0, so that `log_prob` of it is finite."""
        draw = self.sample_log(sample_shape).exp()
        return draw.clamp_min(torch.finfo(draw.dtype).tiny).masked_fill(self.concentration == 0, 0)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density [...] of probabilities `value` [..., K]; -inf if a forbidden category has any."""
        if self._validate_args:
            self._validate_sample(value)
        forbidden = self.concentration == 0
        terms = torch.xlogy(self.concentration - 1, value.where(~forbidden, 1))
        terms = terms.masked_fill(forbidden & (value > 0), -torch.inf)
        return terms.sum(-1) - _log_beta(self.concentration)


def _log_beta(concentration: Tensor) -> Tensor:
    """[...]: the log of the multivariate beta function of `concentration` [..., K], over the allowed categories."""
    # A concentration of 0 is replaced with 1, whose lgamma is 0.
    total = concentration.sum(-1)
    log_numerator = concentration.masked_fill(concentration == 0, 1).lgamma().sum(-1)
    log_denominator = total.masked_fill(total == 0, 1).lgamma()
    return log_numerator - log_denominator


class Beta(dist.Beta):
    """A Beta over the probability p of success: the two-category case of `Dirichlet`, with the same guarantees."""

    arg_constraints = {"concentration1": constraints.nonnegative, "concentration0": constraints.nonnegative}  # noqa: RUF012

    def __init__(
        self, concentration1: Tensor | float, concentration0: Tensor | float, validate_args: bool | None = None
    ) -> None:
        super().__init__(concentration1, concentration0, validate_args=False)
        self._dirichlet: Dirichlet = Dirichlet(self._dirichlet.concentration, validate_args)
        self._validate_args = bool(validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Beta":
        return Beta(
            self.concentration1.expand(batch_shape), self.concentration0.expand(batch_shape), self._validate_args
        )

    def posterior(self, successes: Tensor, failures: Tensor) -> "Beta":
        """The distribution after these counts were seen."""
        return Beta(self.concentration1 + successes, self.concentration0 + failures, self._validate_args)

    def conjugate_update(self, other: dist.Beta) -> tuple["Beta", Tensor]:
        """Pyro's product of two densities, and its log normaliser. Counts go in as `Beta(n1 + 1, n0 + 1)`."""
        updated, normaliser = self._dirichlet.conjugate_update(other._dirichlet)
        successes, failures = updated.concentration.unbind(-1)
        return Beta(successes, failures, self._validate_args), normaliser

    def sample_log(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """`log p` and `log(1 - p)` of one draw, each [*sample_shape, ...]. Reparameterised."""
        log_success, log_failure = self._dirichlet.sample_log(sample_shape).unbind(-1)
        return log_success, log_failure

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """A draw of p, kept under 1 unless failure is forbidden, so that `log_prob` of it is finite."""
        draw = self._dirichlet.rsample(sample_shape)[..., 0]
        largest_below_one = 1 - torch.finfo(draw.dtype).eps / 2
        return draw.where(self.concentration0 == 0, draw.clamp_max(largest_below_one))
