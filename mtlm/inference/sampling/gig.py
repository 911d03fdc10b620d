"""The generalised inverse Gaussian distribution, with density proportional to `x ** (p - 1) * exp(-a * x - b / x)`.

SciPy's `geninvgauss(p, 2 * sqrt(a * b), scale=sqrt(b / a))` is the same. `b = 0` with `p > 0` is a Gamma distribution
and `a = 0` with `p < 0` an inverse-gamma one.

The logarithm of the variable has a concave log density. So a flat top with two tangents bounds it, as in Devroye's
sampler (Statistics and Computing, 2014), and rejection from that bound is quick for all parameters.
"""

import math

import torch
from torch import Tensor

_ROUNDS = 22
"""A round accepts with probability above 0.65, so these all fail less than once in 10 ** 10 draws."""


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
    right_edge, right_scale = _tangent(up, down)
    left_edge, left_scale = _tangent(down, up)
    total = left_scale + left_edge + right_edge + right_scale
    result = centre if current is None else current
    for _ in range(_ROUNDS if current is None else 2):
        choice, tail, trial = torch.rand(3, *centre.shape, dtype=centre.dtype, device=centre.device)
        # The bound's area is laid out as the left tail, the flat top and the right tail.
        place = choice * total - left_scale - left_edge
        flat = place.maximum(-left_edge).minimum(right_edge)
        side = (place - flat).sign_()
        depth = tail.neg_().log1p_().neg_().mul_(side.abs())
        step = flat + depth * (side.clamp(min=0) * right_scale + side.clamp(max=0) * left_scale)
        accepted = trial.log_() <= depth - _fall(step, up, down)[0]
        result = torch.where(accepted, centre * step.exp_(), result)
    return result


def _centre(p: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The peak `m` of the density of `log x`, with `a * m` and `b / m`, free of cancellation."""
    geometric = a.sqrt() * b.sqrt()
    larger = (torch.hypot(p, 2 * geometric) + p.abs()) / 2
    smaller, rising = geometric * (geometric / larger), p >= 0
    return torch.where(rising, larger / a, b / larger), larger.where(rising, smaller), smaller.where(rising, larger)


def _fall(step: Tensor, up: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
    """How far the log density lies under its peak at `log(x / m) = step`, and how fast that grows."""
    # A finite exponential keeps a weight of 0 from giving NaN.
    limit = math.log(torch.finfo(step.dtype).max) - 1
    rise, decay = step.clamp(max=limit).expm1_(), step.neg().clamp_(max=limit).expm1_()
    return up * (rise - step) + down * (decay + step), up * rise - down * decay


def _tangent(up: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
    """Where the right-hand tangent leaves the flat top, and its scale. It touches about one unit under the peak."""
    near, far = (1 / weight + (2 / weight).sqrt() for weight in (up, up + down))
    touch = near.log1p().minimum(far)
    fall, slope = _fall(touch, up, down)
    return touch - fall / slope, 1 / slope
