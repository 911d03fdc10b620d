# mypy: disable-error-code="no-untyped-def"
"""What the chains' Triton kernels share: merging and choosing among log weights, of which all may be -inf."""

import triton
import triton.language as tl

INF = tl.constexpr(float("inf"))


@triton.jit
def finite_max(scores, axis: tl.constexpr):
    """The maximum, or 0 where every score is -inf, so that it is safe to subtract."""
    peak = tl.max(scores, axis)
    return tl.where(peak > -INF, peak, 0.0)


@triton.jit
def merge(scores, axis: tl.constexpr, best):
    """The maximum if `best`, else logsumexp."""
    merged = tl.max(scores, axis)
    if best == 0:
        shift = tl.where(merged > -INF, merged, 0.0)
        merged = shift + tl.log(tl.sum(tl.exp(scores - tl.expand_dims(shift, axis)), axis))
    return merged


@triton.jit
def choose(scores, options, uniform, best, SIZE: tl.constexpr):
    """The first best of `scores` [SIZE]; or a draw from their softmax, by inverting its distribution function."""
    choice = tl.argmax(scores, 0)
    if best == 0:
        odds = tl.exp(scores - finite_max(scores, 0))
        # A parallel sum is not monotone in its last digit, so impossible options are kept out by name.
        running = tl.where(odds > 0, tl.cumsum(odds, 0), -1.0)
        reached = running >= tl.load(uniform) * tl.max(running, 0)
        choice = tl.min(tl.where(reached, tl.arange(0, SIZE), SIZE), 0)
    # Even NaN must not lead outside the tables.
    return tl.minimum(choice, options - 1)
