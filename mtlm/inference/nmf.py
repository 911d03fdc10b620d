"""Non-negative matrix factorisation under the Kullback-Leibler divergence, by multiplicative updates.

`data [..., F, T]` is approximated by `bases [..., F, K] @ activations [..., K, T]`. Batch dimensions broadcast.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

__all__ = ["Factors", "kl_divergence", "kl_nmf", "pool_shifts", "shift_invariant_nmf", "shift_templates"]

_FLOOR = 1e-15
"""The least value of a factor. Its square is still a normal float32; denormals slow a CPU down many times."""


class Factors(NamedTuple):
    """`bases` (W, or the templates of a shift-invariant model) and `activations` (H)."""

    bases: Tensor
    activations: Tensor


def kl_divergence(data: Tensor, model: Tensor) -> Tensor:
    """`sum(X log(X / Y) - X + Y)` over the last two dimensions: minus the Poisson log-likelihood, plus a constant."""
    return (torch.xlogy(data, data) - torch.xlogy(data, model) - data + model).sum((-2, -1))


def shift_templates(templates: Tensor, shifts: int, step: int, bins: int) -> Tensor:
    """Bases [..., bins, R * shifts] from `templates` [..., L, R].

    Column `r * shifts + k` is template `r` moved up by `k * step` bins and cut off at the top.
    """
    padded = pad(templates.mT, ((shifts - 1) * step, bins - templates.shape[-2]))
    return padded.unfold(-1, bins, step).flip(-2).flatten(-3, -2).mT


def pool_shifts(values: Tensor, shifts: int, step: int, length: int) -> Tensor:
    """The adjoint of `shift_templates`: sums `values` [..., F, R * shifts] onto templates [..., length, R]."""
    place = torch.arange(length, device=values.device) + step * torch.arange(shifts, device=values.device)[:, None]
    padded = pad(values.mT.unflatten(-2, (-1, shifts)), (0, (shifts - 1) * step + length - values.shape[-2]))
    return padded.gather(-1, place.expand(*padded.shape[:-1], length)).sum(-2).mT


def kl_nmf(
    data: Tensor, bases: Tensor, activations: Tensor, *, iterations: int = 100, fixed_bases: bool = False
) -> Factors:
    """Lower the divergence from the given start. Each iteration updates the bases and then the activations.

    Args:
        data: [..., F, T], not negative.
        bases: the starting W [..., F, K].
        activations: the starting H [..., K, T].
        iterations: how many updates. There is no test of convergence, which would make a GPU wait.
        fixed_bases: update the activations alone.
    """
    return _factorise(data, bases, activations, iterations, fixed_bases, lambda bases: bases, lambda sums: sums)


def shift_invariant_nmf(
    data: Tensor,
    templates: Tensor,
    activations: Tensor,
    *,
    step: int = 1,
    iterations: int = 100,
    fixed_bases: bool = False,
) -> Factors:
    """`kl_nmf` whose bases are `templates` [..., L, R], each repeated every `step` bins (see `shift_templates`).

    `activations` is [..., R * shifts, T], and sets the number of shifts. The result's `bases` are the templates.
    """
    length, count = templates.shape[-2:]
    shifts = activations.shape[-2] // count
    return _factorise(
        data,
        templates,
        activations,
        iterations,
        fixed_bases,
        lambda templates: shift_templates(templates, shifts, step, data.shape[-2]),
        lambda sums: pool_shifts(sums, shifts, step, length),
    )


def _factorise(
    data: Tensor,
    free: Tensor,
    activations: Tensor,
    iterations: int,
    fixed_bases: bool,
    expand: Callable[[Tensor], Tensor],
    pool: Callable[[Tensor], Tensor],
) -> Factors:
    """The updates for bases that are a linear map `expand` of `free` parameters; `pool` is its adjoint."""
    bases = expand(free)
    if bases.shape[-1] != activations.shape[-2] or (bases.shape[-2], activations.shape[-1]) != data.shape[-2:]:
        raise ValueError(f"factors {tuple(bases.shape)} and {tuple(activations.shape)} do not fit {tuple(data.shape)}")
    for _ in range(iterations):
        if not fixed_bases:
            gain = pool((data / (bases @ activations).clamp_(min=_FLOOR)) @ activations.mT)
            cost = pool(activations.sum(-1)[..., None, :].expand(*activations.shape[:-2], *bases.shape[-2:]))
            free = (free * gain / cost.clamp(min=_FLOOR)).clamp_(min=_FLOOR)
            bases = expand(free)
        gain = bases.mT @ (data / (bases @ activations).clamp_(min=_FLOOR))
        activations = (activations * gain / bases.sum(-2).clamp(min=_FLOOR)[..., None]).clamp_(min=_FLOOR)
    return Factors(free, activations)
