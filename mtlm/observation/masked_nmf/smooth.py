"""Inverse-gamma chains: positive values `v` along the last dimension, each near the one before.

With `v[-1]` a fixed anchor, and IG(shape, scale) the inverse-gamma distribution,

    g[t] | v[t - 1] ~ IG(eta, eta / v[t - 1])        v[t] | g[t] ~ IG(eta, eta / g[t])

so `log v` is a random walk with no drift and steps of variance about `2 / eta`. The links `g` are drawn afresh for each
update of the values, and held as `1 / g`, which is Gamma-distributed and on the scale of `v`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.pyro_loader import distributions as dist
from mtlm.inference.sampling.gig import gig_log_mode, sample_gig


def gamma(shape: Tensor, rate: Tensor, draw: bool = True) -> Tensor:
    """A Gamma draw, or the mean: where the density of the logarithm peaks."""
    return dist.Gamma(shape, rate, validate_args=False).sample() if draw else shape / rate


def sample_chain(anchor: Tensor, eta: float, length: int) -> Tensor:
    """Values [..., length] from the prior, for `anchor` [...]."""
    shape = anchor.new_full((2, *anchor.shape, length), eta)
    links, values = gamma(shape, shape).log()
    return anchor[..., None] * (links - values).cumsum(-1).exp()


def link_conditional(values: Tensor, anchor: float, eta: float) -> tuple[Tensor, Tensor]:
    """The Gamma shape and rate of `1 / g` given its two neighbours."""
    before = pad(values[..., :-1], (1, 0), value=anchor)
    return values.new_full((), 2 * eta), eta * (1 / before + 1 / values)


def value_conditional(
    links: Tensor, eta: float, counts: Tensor, exposure: Tensor, real: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The GIG's `p`, `a` and `b` for the values, given `counts ~ Poisson(v * exposure)`.

    That is the generalised inverse Gaussian, with a density proportional to `v^(p - 1) exp(-a v - b / v)`.
    `real` is 1 within a chain and 0 past its end. The last value has only one link.
    """
    followed = pad(real[..., 1:], (0, 1))
    next_links = pad(links[..., 1:], (0, 1))
    p = counts - eta * (1 + followed)
    b = eta * links.addcmul(followed, next_links)
    return p, exposure, b


def update_chain(
    values: Tensor, anchor: float, eta: float, counts: Tensor, exposure: Tensor, real: Tensor, draw: bool
) -> Tensor:
    """New values where `real` is 1, by a Gibbs step or by a step towards the most probable logarithms."""
    links = gamma(*link_conditional(values, anchor, eta), draw)
    p, a, b = torch.broadcast_tensors(*value_conditional(links, eta, counts, exposure, real))
    updated = sample_gig(p, a, b, current=values) if draw else gig_log_mode(p, a, b)
    return updated.where(real > 0, values)
