"""Non-negative matrix factorisation under the Kullback-Leibler divergence, by multiplicative updates.

`data [..., F, T]` is approximated by `bases [..., F, K] @ activations [..., K, T]`. Batch dimensions broadcast. The
updates carry no gradient; `kl_divergence` and `shift_templates` do. With X the data, W the bases and H the activations:

    W <- W * ((X / WH) @ H') / (1 @ H')        H <- H * (W' @ (X / WH)) / (W' @ 1)

Shapes: F frequency bins, T frames, K components; in the shift-invariant model, R templates of L bins.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.chains.transitions import broadcast_shapes

_FLOOR = 1e-15
"""The least value of a factor. Its square is still a normal float32; denormals slow a CPU down many times."""

# These are set by hand.
_MOMENTUM = 0.85
"""The share of a factor's last change, in its logarithm, that `accelerate` repeats."""
_CHANGE_LIMITS = (0.2, 3)
"""The range to which that change, as a ratio, is first clamped."""
_PLAIN_ITERATIONS = 2
"""How many iterations run before the momentum begins."""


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
    # Windows slide over the template with zeros before it, so the first window has the largest shift.
    padded = pad(templates.mT, ((shifts - 1) * step, bins - templates.shape[-2]))
    shifted = padded.unfold(-1, bins, step).flip(-2)  # [..., R, shifts, bins]
    return shifted.flatten(-3, -2).mT


def pool_shifts(values: Tensor, shifts: int, step: int, length: int) -> Tensor:
    """The adjoint of `shift_templates`: sums `values` [..., F, R * shifts] onto templates [..., length, R]."""
    offsets = step * torch.arange(shifts, device=values.device)[:, None]
    shifted_bin = torch.arange(length, device=values.device) + offsets  # [shifts, length]

    by_template = values.mT.unflatten(-2, (-1, shifts))  # [..., R, shifts, F]
    padded = pad(by_template, (0, (shifts - 1) * step + length - values.shape[-2]))
    aligned = padded.gather(-1, shifted_bin.expand(*padded.shape[:-1], length))  # [..., R, shifts, length]
    return aligned.sum(-2).mT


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
        data,
        bases,
        activations,
        iterations,
        fixed_bases,
        accelerate,
        expand=lambda bases: bases,
        pool=lambda sums: sums,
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
        expand=lambda templates: shift_templates(templates, shifts, step, data.shape[-2]),
        pool=lambda sums: pool_shifts(sums, shifts, step, length),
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
    """The updates for bases [..., F, K] that are a linear map `expand` of `free` parameters; `pool` is its adjoint."""
    bases = expand(free)
    if bases.shape[-1] != activations.shape[-2] or (bases.shape[-2], activations.shape[-1]) != data.shape[-2:]:
        raise ValueError(f"factors {tuple(bases.shape)} and {tuple(activations.shape)} do not fit {tuple(data.shape)}")
    batch = broadcast_shapes(data.shape[:-2], bases.shape[:-2], activations.shape[:-2])
    data = data.contiguous()
    activations = activations.expand(*batch, -1, -1)

    def quotient(bases: Tensor, activations: Tensor) -> Tensor:
        """X / WH, [..., F, T]."""
        model = (bases @ activations).clamp_(min=_FLOOR)
        return torch.div(data, model, out=model)

    def update_weights(ratio_bases: Tensor, bases: Tensor) -> Tensor:
        """W^T / (W^T 1), [..., K, F]: the denominator of H's update divides the small W, not the large product."""
        column_sums = bases.sum(-2, keepdim=True).clamp(min=_FLOOR)  # [..., 1, K]
        return (ratio_bases / column_sums).mT

    if fixed_bases:
        weights = update_weights(bases, bases)
    previous_free = free
    previous_activations = activations
    for iteration in range(iterations):
        if accelerate and iteration >= _PLAIN_ITERATIONS:
            activations, previous_activations = _extrapolate(activations, previous_activations), activations
            if not fixed_bases:
                free, previous_free = _extrapolate(free, previous_free), free
                bases = expand(free)
        elif accelerate:
            previous_free = free
            previous_activations = activations

        ratio = quotient(bases, activations)
        ratio_bases = bases  # those that `ratio` was computed from

        # Update W.
        if not fixed_bases:
            denominator = pool(activations.sum(-1)[..., None, :].expand(*batch, *bases.shape[-2:]))
            free = free * pool(ratio @ activations.mT) / denominator.clamp(min=_FLOOR)
            free.clamp_(min=_FLOOR)
            bases = expand(free)
            # Keeping the old quotient with the old bases is EM, which shares one E step between the factors.
            if not accelerate:
                del ratio  # The next takes its memory, which costs less than fresh memory.
                ratio = quotient(bases, activations)
                ratio_bases = bases
            weights = update_weights(ratio_bases, bases)

        # Update H.
        gain = weights @ ratio  # [..., K, T]
        activations = gain.mul_(activations).clamp_(min=_FLOOR)
        del ratio
    return Factors(free, activations)


def _extrapolate(now: Tensor, before: Tensor) -> Tensor:
    """`now * (now / before) ** momentum`: momentum on the logarithms, which keeps a factor positive."""
    change = (now / before).clamp_(*_CHANGE_LIMITS)
    further_change = change.log_().mul_(_MOMENTUM).exp_()
    return further_change.mul_(now).clamp_(min=_FLOOR)
