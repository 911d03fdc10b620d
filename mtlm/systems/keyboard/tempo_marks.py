"""Tempo marks for a played take, where a section is lastingly faster or slower than the one before.

A *take* is one performance, and a *section* is a run of bars under one tempo mark.

The bars' log tempi are cut into level stretches by least squares (optimal partitioning). Rubato and closing
ritardandos make such stretches too, so a cut stays only if its step is large, both in itself and against the spread
of the tempo on its two sides.

Shapes: M bars. A *cut* is the index of the bar that starts a section, or M.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from scipy.ndimage import median_filter

from mtlm.io.bars import bars_of
from mtlm.music import Transcription
from mtlm.music.alignment import played_onsets, tempo_map_of

# Set by hand, for few marks in the concert performances that keep one tempo.
_LEAST_BARS = 4
_LEAST_SECTION_S = 10.0
"""A section has so many bars and seconds."""
_CUT_COST = 0.06
"""The squared error, in natural logarithms of the bars' tempi, that a cut must save."""
_LEAST_RATIO = 1.25
"""Between the tempi of two neighbouring sections."""
_LEAST_SPREADS = 4.0
"""Their step in log tempo, over the mean absolute deviation of the less steady one."""


def with_played_tempi(score: Transcription, starts_s: Sequence[float] = ()) -> Transcription:
    """`score` with a tempo mark for each section, if it has several. A mark is the median tempo of its bars.

    `starts_s` are times at which a section is known to start. Its playing need not be steady.
    """
    onset_q, _ = played_onsets(score)
    lines_q = np.array([bar.start_q for bar in bars_of(score)])
    lines_q = lines_q[(lines_q > onset_q[0] - 1e-3) & (lines_q < onset_q[-1] + 1e-3)]  # [M + 1], around the whole bars
    if len(lines_q) <= 2 * _LEAST_BARS:
        return score
    lines_s = tempo_map_of(score).seconds(torch.from_numpy(lines_q)).numpy()
    tempo = 60 * np.diff(lines_q) / np.diff(lines_s)  # [M]

    # A running median passes over a bar with a pause, and keeps a step sharp.
    log_tempo = median_filter(np.log(tempo), 3, mode="mirror")
    known = {int(abs(lines_s - start_s).argmin()) for start_s in starts_s} - {0, len(tempo)}
    level = _partition(log_tempo, lines_s)[1:-1]
    others = [cut for cut in level if all(abs(cut - each) >= _LEAST_BARS for each in known)]
    cuts = _clear_cuts(log_tempo, sorted([0, *known, *others, len(tempo)]), known)
    if len(cuts) == 2:
        return score

    starts_q = [0.0, *lines_q[cuts[1:-1]].tolist()]
    tempi = [float(np.median(tempo[start:stop])) for start, stop in pairwise(cuts)]
    return replace(score, tempo_marks=tuple(zip(starts_q, tempi, strict=True)))


def _partition(log_tempo: np.ndarray, lines_s: np.ndarray) -> list[int]:
    """The cuts, from 0 to M, with the least squared error of `log_tempo` [M] about each section's mean, plus costs."""
    sums = np.r_[0, log_tempo.cumsum()]
    cost = np.r_[0, np.full(len(log_tempo), np.inf)]  # [M + 1], of the best partition of the bars before each cut
    previous = np.zeros(len(cost), int)
    for stop in range(_LEAST_BARS, len(cost)):
        starts = np.flatnonzero(lines_s[: stop - _LEAST_BARS + 1] <= lines_s[stop] - _LEAST_SECTION_S)
        if len(starts):
            # A section's error is sum(x^2) - sum(x)^2 / n, and the first term adds up alike in every partition.
            totals = cost[starts] + _CUT_COST - (sums[stop] - sums[starts]) ** 2 / (stop - starts)
            previous[stop] = starts[totals.argmin()]
            cost[stop] = totals.min()

    cuts = [len(log_tempo)]
    while cuts[-1]:
        cuts.append(int(previous[cuts[-1]]))
    return cuts[::-1]


def _clear_cuts(log_tempo: np.ndarray, cuts: list[int], known: set[int]) -> list[int]:
    """`cuts` without those whose step is too small. The smallest goes first, as that changes the steps beside it."""
    while len(cuts) > 2:
        sections = np.split(log_tempo, cuts[1:-1])
        level = np.array([np.median(section) for section in sections])
        spread = np.array([abs(section - own).mean() for section, own in zip(sections, level, strict=True)])

        step = abs(np.diff(level))  # for each inner cut
        unsteadiness = np.maximum(spread[:-1], spread[1:]) * [cut not in known for cut in cuts[1:-1]]
        needed = np.maximum(np.log(_LEAST_RATIO), _LEAST_SPREADS * unsteadiness)
        if (step >= needed).all():
            break
        weakest = 1 + int(np.where(step < needed, step, np.inf).argmin())
        cuts = cuts[:weakest] + cuts[weakest + 1 :]
    return cuts
