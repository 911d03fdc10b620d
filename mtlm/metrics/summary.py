"""Means over pieces, their standard errors, and paired tests."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Pooled(NamedTuple):
    """A piece's figure that counts by `weight` (its notes, say) in the mean over pieces, where a float counts once.

    With `geometric`, logarithms are averaged, as a perplexity needs.
    """

    value: float
    weight: float = 1.0
    geometric: bool = False


class Mean(NamedTuple):
    """The mean over pieces. The standard error is NaN for a single piece."""

    mean: float
    standard_error: float
    pieces: int


def _usable(score: Pooled) -> bool:
    return score.weight > 0 and not math.isnan(score.value)


def _linear(score: Pooled) -> float:
    """The value on the scale on which it is averaged."""
    return math.log(score.value) if score.geometric else score.value


def summarise(scores: Sequence[Pooled]) -> Mean:
    """The weighted mean, with the standard error of a ratio estimator: pieces are the independent units."""
    scores = [score for score in scores if _usable(score)]
    if not scores:
        return Mean(math.nan, math.nan, 0)

    count = len(scores)
    values = np.array([_linear(score) for score in scores])
    weights = np.array([score.weight for score in scores], dtype=float)
    weights /= weights.sum()
    mean = float(weights @ values)
    error = math.sqrt(count / (count - 1) * np.sum((weights * (values - mean)) ** 2)) if count > 1 else math.nan
    if scores[0].geometric:
        # To first order, the standard error of exp(x) is exp(x) times that of x.
        return Mean(math.exp(mean), math.exp(mean) * error, count)
    return Mean(mean, error, count)


def paired_p_value(first: Sequence[Pooled], second: Sequence[Pooled]) -> float:
    """The two-sided p-value of a paired t-test between two conditions on the same pieces, weighted as their means."""
    from scipy import stats

    pairs = [(a, b) for a, b in zip(first, second, strict=True) if _usable(a) and _usable(b)]
    difference = summarise([Pooled(_linear(a) - _linear(b), a.weight) for a, b in pairs])
    if difference.pieces < 2:
        return math.nan
    if difference.standard_error == 0:
        return float(difference.mean == 0)
    t_statistic = abs(difference.mean) / difference.standard_error
    return float(2 * stats.t.sf(t_statistic, difference.pieces - 1))
