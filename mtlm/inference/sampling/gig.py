"""The generalised inverse Gaussian distribution, with density proportional to `x ** (p - 1) * exp(-a * x - b / x)`.

SciPy's `geninvgauss(p, 2 * sqrt(a * b), scale=sqrt(b / a))` is the same. `b = 0` with `p > 0` is a Gamma distribution
and `a = 0` with `p < 0` an inverse-gamma one.

The logarithm of the variable has a concave log density. So a flat top with two tangents bounds it, as in Devroye's
sampler (Statistics and Computing, 2014), and rejection from that bound is quick for all parameters. With m the peak
and `step = log(x / m)`, the log density lies under its peak by

    fall(step) = up * (exp(step) - 1 - step) + down * (exp(-step) - 1 + step),   where up = a * m and down = b / m.

Everything is elementwise: the parameters broadcast, and each result has their shape.
"""

import math

import torch
from torch import Tensor

_ROUNDS = 22
"""A round accepts with probability above 0.65, so these all fail less than once in 10 ** 10 draws."""
_GIBBS_ROUNDS = 2
"""The rounds for a variable that may keep its current value. Set by hand."""


def gig_log_mode(p: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The `x` at which the density of `log x` peaks. Unlike the density's own mode, it is never 0."""
    return _centre(p, a, b)[0]


@torch.no_grad()
def sample_gig(p: Tensor, a: Tensor, b: Tensor, *, current: Tensor | None = None) -> Tensor:
    """One draw for each element of the broadcast parameters. The number of rounds is fixed, so a GPU never waits.

    Args:
        p, a, b: the parameters. They are not checked; where they give no distribution the result is not finite or 0.
        current: the variable's value in a Gibbs sampler. Only two rounds are then tried, and an element that fails
            both keeps its value. That chance does not depend on the value, so the distribution stays exactly invariant.

    Example:
        >>> ones = torch.ones(100_000)
        >>> round(float(sample_gig(3 * ones, 2 * ones, 0 * ones).mean()), 1)  # Gamma(3, 2)
        1.5
    """
    centre, up, down = _centre(p, a, b)

    # In `step`, the bound is 1 from -left_edge to right_edge, and decays exponentially at these scales beyond them.
    right_edge, right_scale = _tangent(up, down)
    left_edge, left_scale = _tangent(down, up)
    area = left_scale + left_edge + right_edge + right_scale

    result = centre if current is None else current
    for _ in range(_ROUNDS if current is None else _GIBBS_ROUNDS):
        for_place, for_tail, for_test = torch.rand(3, *centre.shape, dtype=centre.dtype, device=centre.device)

        # Pick a place in the bound's area, which is laid out as the left tail, the flat top and the right tail.
        place = for_place * area - left_scale - left_edge
        on_top = place.maximum(-left_edge).minimum(right_edge)
        side = (place - on_top).sign_()  # -1 in the left tail, 0 on the top, 1 in the right tail

        # In a tail, go on from the edge until the log of the bound has fallen by an Exponential(1) depth.
        exponential = for_tail.neg_().log1p_().neg_()
        depth = exponential.mul_(side.abs())
        signed_scale = side.clamp(min=0) * right_scale + side.clamp(max=0) * left_scale
        step = on_top + depth * signed_scale

        # Accept with probability density / bound = exp(depth - fall).
        accepted = for_test.log_() <= depth - _fall(step, up, down)[0]
        result = torch.where(accepted, centre * step.exp_(), result)
    return result


def _centre(p: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The peak `m` of the density of `log x`, with `up = a * m` and `down = b / m`."""
    # At the peak, up - down = p and up * down = a * b. Solving for the larger of the two avoids cancellation.
    geometric_mean = a.sqrt() * b.sqrt()
    larger = (torch.hypot(p, 2 * geometric_mean) + p.abs()) / 2
    smaller = geometric_mean * (geometric_mean / larger)

    up_is_larger = p >= 0
    centre = torch.where(up_is_larger, larger / a, b / larger)
    up = larger.where(up_is_larger, smaller)
    down = smaller.where(up_is_larger, larger)
    return centre, up, down


def _fall(step: Tensor, up: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
    """How far the log density lies under its peak at `log(x / m) = step`, and the derivative of that in `step`."""
    # A finite exponential keeps a weight of 0 from giving NaN.
    limit = math.log(torch.finfo(step.dtype).max) - 1
    rise = step.clamp(max=limit).expm1_()
    decay = step.neg().clamp_(max=limit).expm1_()

    fall = up * (rise - step) + down * (decay + step)
    slope = up * rise - down * decay
    return fall, slope


def _tangent(up: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
    """The `step` at which the right-hand tangent leaves the flat top, and its scale: one over its slope.

    Swapping `up` and `down` gives the left-hand one.
    """

    def reach(weight: Tensor) -> Tensor:
        return 1 / weight + (2 / weight).sqrt()

    # The tangent touches where the fall is about 1: the nearer of an estimate from `up` alone and one from both.
    touch = reach(up).log1p().minimum(reach(up + down))
    fall, slope = _fall(touch, up, down)
    return touch - fall / slope, 1 / slope
