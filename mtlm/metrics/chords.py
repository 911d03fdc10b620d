"""Chord accuracy, through mir_eval."""

import math
from collections.abc import Sequence

import numpy as np

from mtlm.errors import InputError
from mtlm.music import Chord

__all__ = ["majmin"]


def majmin(estimate: Sequence[Chord], reference: Sequence[Chord]) -> float:
    """The share of time with the right root and triad, or rightly N. NaN if the reference has nothing to compare.

    Sevenths and inversions count as their triad. Time under any other reference chord, such as sus4, is left out.

    Example:
        >>> majmin([Chord(0, 4, "C:maj")], [Chord(0, 3, "C:7"), Chord(3, 4, "A:min")])
        0.75
    """
    from mir_eval import chord, util

    if not reference:
        return math.nan
    start, end = min(span.onset_s for span in reference), max(span.offset_s for span in reference)
    edges = np.unique(np.clip([time for span in (*estimate, *reference) for time in span[:2]], start, end))
    middles = (edges[:-1] + edges[1:]) / 2
    labels = [
        util.interpolate_intervals(
            np.array([span[:2] for span in spans]).reshape(-1, 2), [span.label for span in spans], middles, "N"
        )
        for spans in (reference, estimate)
    ]
    try:
        right = chord.majmin(*labels)
    except chord.InvalidChordException as error:
        raise InputError(f"a chord label is not in Harte syntax: {error.message}") from error
    return float(chord.weighted_accuracy(right, np.diff(edges))) if (right >= 0).any() else math.nan
