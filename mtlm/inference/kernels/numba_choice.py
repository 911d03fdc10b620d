# mypy: disable-error-code="no-untyped-def"
"""One choice of a trace-back, in a compiled loop: the best option, or a draw.

A *trace-back* builds a path from its last frame to its first. Scores are log weights, and `uniform` lies in [0, 1).
"""

import numpy as np

from mtlm.inference.kernels.compiled import helper
from mtlm.inference.kernels.simd import exp, first_not_below, full, lanes, largest, load, maximum, store, total


@helper
def choose(scores, count, best, uniform):
    """The first best of `scores[:count]`; or a draw from their softmax, by inverting its distribution function.

    `scores` is padded with -inf to whole vectors, and is overwritten. Even NaN gives an index below `count`.
    """
    width = lanes(scores)
    vectors = (count + width - 1) // width
    peaks = full(scores, -np.inf)
    for vector in range(vectors):
        peaks = maximum(peaks, load(scores, (vector * width,)))
    peak = largest(peaks)

    # Neither search stops early, since a mispredicted branch costs more than the rest of a short loop.
    choice = count - 1
    if best:
        for vector in range(vectors):
            lane = first_not_below(load(scores, (vector * width,)), peak)
            choice = min(choice, vector * width + lane if lane < width else count)
        return choice

    masses = full(scores, 0)
    for vector in range(vectors):
        odds = exp(load(scores, (vector * width,)) - peak)
        store(scores, (vector * width,), odds)
        masses += odds
    left = uniform * total(masses)
    passed = 0
    for k in range(count):
        left -= scores[k]
        passed += left >= 0

    # Rounding may carry the search past the last option that is possible.
    choice = min(choice, passed)
    while choice > 0 and scores[choice] == 0:
        choice -= 1
    return choice
