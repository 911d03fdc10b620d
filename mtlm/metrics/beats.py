"""Scores of beats and downbeats, through mir_eval. As there, the first five seconds are left out."""

import math
import warnings

import numpy as np

from mtlm.music import Beats


def beat_scores(estimate: Beats, reference: Beats) -> dict[str, float]:
    """`beat_f` (within 70 ms), `beat_cmlt` and `beat_amlt`; and `downbeat_f` if both have bars.

    A figure is NaN if the reference has nothing after five seconds.

    Example:
        >>> import torch
        >>> time_s = torch.arange(5.0, 15.0)
        >>> scores = beat_scores(Beats(time_s + 0.5), Beats(time_s))
        >>> scores["beat_f"], scores["beat_amlt"] > 0.8
        (0.0, True)
    """
    from mir_eval import beat

    found_s = _trimmed(estimate)
    true_s = _trimmed(reference)
    with warnings.catch_warnings(action="ignore"):  # of too few beats, which score 0
        _, cmlt, _, amlt = beat.continuity(true_s, found_s)
        scores = {"beat_f": beat.f_measure(true_s, found_s), "beat_cmlt": cmlt, "beat_amlt": amlt}
        scores = {name: float(value) if len(true_s) else math.nan for name, value in scores.items()}
        if estimate.beat_in_bar is not None and reference.beat_in_bar is not None:
            found_s = _trimmed(Beats(estimate.time_s[estimate.beat_in_bar == 1]))
            true_s = _trimmed(Beats(reference.time_s[reference.beat_in_bar == 1]))
            scores["downbeat_f"] = float(beat.f_measure(true_s, found_s)) if len(true_s) else math.nan
    return scores


def _trimmed(beats: Beats) -> np.ndarray:
    from mir_eval import beat

    return beat.trim_beats(np.array(beats.time_s.tolist()))
