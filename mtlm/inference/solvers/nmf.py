"""Non-negative matrix factorisation under the Kullback-Leibler divergence, by multiplicative updates.

`data [..., F, T]` is approximated by `bases [..., F, K] @ activations [..., K, T]`. Batch dimensions broadcast. The
updates carry no gradient; `kl_divergence` and `shift_templates` do.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.chains.transitions import broadcast_shapes
from mtlm.inference.matmul import matmul

_FLOOR = 1e-15
"""The least value of a factor. Its square is still a normal float32; denormals slow a CPU down many times."""

_MOMENTUM = 0.85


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
    data: Tensor,
    bases: Tensor,
    activations: Tensor,
    *,
    iterations: int = 100,
    fixed_bases: bool = False,
    accelerate: bool = False,
) -> Factors:
    """Lower the divergence from the given start. Each iteration updates the bases and then the activations.

    Args:
        data: [..., F, T], not negative.
        bases: the starting W [..., F, K].
        activations: the starting H [..., K, T].
        iterations: how many updates. There is no test of convergence, which would make a GPU wait.
        fixed_bases: update the activations alone.
        accelerate: add momentum, and update both factors from one product `W @ H`. That needs about half as many
            iterations, each cheaper, but the divergence is no longer sure to fall in every one.

    Example:
        >>> kl_nmf(torch.tensor([[2.0], [3.0]]), torch.eye(2), torch.ones(2, 1), fixed_bases=True).activations.T
        tensor([[2., 3.]])
    """
    return _factorise(
        data, bases, activations, iterations, fixed_bases, accelerate, lambda bases: bases, lambda sums: sums
    )


def shift_invariant_nmf(
    data: Tensor,
    templates: Tensor,
    activations: Tensor,
    *,
    step: int = 1,
    iterations: int = 100,
    fixed_bases: bool = False,
    accelerate: bool = False,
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
        accelerate,
        lambda templates: shift_templates(templates, shifts, step, data.shape[-2]),
        lambda sums: pool_shifts(sums, shifts, step, length),
    )


@torch.no_grad()
def _factorise(
    data: Tensor,
    free: Tensor,
    activations: Tensor,
    iterations: int,
    fixed_bases: bool,
    accelerate: bool,
    expand: Callable[[Tensor], Tensor],
    pool: Callable[[Tensor], Tensor],
) -> Factors:
    """The updates for bases that are a linear map `expand` of `free` parameters; `pool` is its adjoint."""
    bases = expand(free)
    if bases.shape[-1] != activations.shape[-2] or (bases.shape[-2], activations.shape[-1]) != data.shape[-2:]:
        raise ValueError(f"factors {tuple(bases.shape)} and {tuple(activations.shape)} do not fit {tuple(data.shape)}")
    batch = broadcast_shapes(data.shape[:-2], bases.shape[:-2], activations.shape[:-2])
    data, activations = data.contiguous(), activations.expand(*batch, -1, -1)

    def quotient(bases: Tensor, activations: Tensor) -> Tensor:
        model = matmul(bases, activations, least=_FLOOR)
        return torch.div(data, model, out=model)

    free_before, activations_before = free, activations
    for iteration in range(iterations):
        if accelerate and iteration >= 2:
            activations, activations_before = _extrapolate(activations, activations_before), activations
            if not fixed_bases:
                free, free_before = _extrapolate(free, free_before), free
                bases = expand(free)
        elif accelerate:
            free_before, activations_before = free, activations
        ratio, weights = quotient(bases, activations), bases
        if not fixed_bases:
            cost = pool(activations.sum(-1)[..., None, :].expand(*batch, *bases.shape[-2:]))
            free = (free * pool(matmul(ratio, activations.mT)) / cost.clamp(min=_FLOOR)).clamp_(min=_FLOOR)
            bases = expand(free)
            # Keeping the old quotient with the old bases is EM, which shares one E step between the factors.
            if not accelerate:
                del ratio  # The next takes its memory, which costs less than fresh memory.
                ratio, weights = quotient(bases, activations), bases
        gain = matmul((weights / bases.sum(-2, keepdim=True).clamp(min=_FLOOR)).mT, ratio)
        activations = gain.mul_(activations).clamp_(min=_FLOOR)
        del ratio
    return Factors(free, activations)


def _extrapolate(now: Tensor, before: Tensor) -> Tensor:
    """Momentum on the logarithms, which keeps a factor positive."""
    return (now / before).clamp_(0.2, 3).log_().mul_(_MOMENTUM).exp_().mul_(now).clamp_(min=_FLOOR)
