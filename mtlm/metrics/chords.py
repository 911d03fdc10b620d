"""Chord accuracy, through mir_eval."""

import math
from collections.abc import Sequence

import numpy as np

from mtlm.errors import InputError
from mtlm.music import Chord

__all__ = ["majmin"]

_RULES = ("root", "majmin", "sevenths", "mirex")


def majmin(estimate: Sequence[Chord], reference: Sequence[Chord]) -> float:
    """The share of time with the right root and triad, or rightly N. NaN if the reference has nothing to compare.

    Sevenths and inversions count as their triad. Time under any other reference chord, such as sus4, is left out.

    Example:
        >>> majmin([Chord(0, 4, "C:maj")], [Chord(0, 3, "C:7"), Chord(3, 4, "A:min")])
        0.75
    """
    return chord_scores(estimate, reference)["majmin"]


def chord_scores(estimate: Sequence[Chord], reference: Sequence[Chord]) -> dict[str, float]:
    """The share of time that is right under each of mir_eval's rules `root`, `majmin`, `sevenths` and `mirex`.

    Example:
        >>> scores = chord_scores([Chord(0, 4, "C:maj")], [Chord(0, 3, "C:7"), Chord(3, 4, "C:maj")])
        >>> scores["majmin"], scores["sevenths"]
        (1.0, 0.25)
    """
    from mir_eval import chord, util

    if not reference:
        return dict.fromkeys(_RULES, math.nan)

    # Cut the reference's time at every change of either sequence, and label each part by its middle.
    start_s = min(span.onset_s for span in reference)
    end_s = max(span.offset_s for span in reference)
    changes_s = [time for span in (*estimate, *reference) for time in (span.onset_s, span.offset_s)]
    edges_s = np.unique(np.clip(changes_s, start_s, end_s))
    middles_s = (edges_s[:-1] + edges_s[1:]) / 2

    def labels(spans: Sequence[Chord]) -> list[str]:
        intervals = np.array([(span.onset_s, span.offset_s) for span in spans]).reshape(-1, 2)
        return util.interpolate_intervals(intervals, [span.label for span in spans], middles_s, "N")

    true = labels(reference)
    found = labels(estimate)
    scores = {}
    for rule in _RULES:
        try:
            right = getattr(chord, rule)(true, found)  # 1, 0, or -1 for a part that is left out
        except chord.InvalidChordException as error:
            raise InputError(f"a chord label is not in Harte syntax: {error.message}") from error
        scores[rule] = float(chord.weighted_accuracy(right, np.diff(edges_s))) if (right >= 0).any() else math.nan
    return scores
