# mypy: disable-error-code="no-untyped-def"
"""One choice of a trace-back, in a compiled loop: the best option, or a draw."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from mtlm.inference.kernels.compiled import helper
from mtlm.inference.kernels.simd import exp, full, lanes, lanes_below, largest, load, maximum, store


@helper
def choose(scores, count, best, uniform):
    """The first best of `scores[:count]`; or a draw from their softmax, by inverting its distribution function.

    `scores` is padded with -inf to whole vectors, and is overwritten. Even NaN gives an index below `count`.
    """
    width = lanes(scores)
    peaks = full(scores, -np.inf)
    for k in range(0, count, width):
        peaks = maximum(peaks, load(scores, (k,)))
    peak = largest(peaks)

    # Neither search stops early, since a mispredicted branch costs more than the rest of a short loop.
    choice = 0
    if best:
        for k in range((count - 1) // width * width, -1, -width):
            lane = trailing_zeros(~lanes_below(load(scores, (k,)), peak))
            choice = k + lane if lane < width else choice
    else:
        for k in range(0, count, width):
            store(scores, (k,), exp(load(scores, (k,)) - peak))
        mass = 0.0
        for k in range(count):
            mass += scores[k]
        running = 0.0
        for k in range(count):
            running += scores[k]
            choice += running <= uniform * mass
    return min(choice, count - 1)
