"""The probability that each bar of a score is right, and a remark that names the most doubtful stretches.

A system gives each onset a few *surprises*, in nats: minus the log of a posterior probability, such as that of its
value or of its place in the bar. Posteriors are too sure, and errors come in runs. So a logistic regression, fitted by
`experiments/training/calibrate_bars.py`, maps the surprises in a bar and around it to the bar's probability.

Shapes: E onsets, C kinds of surprise, M bars.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mtlm.io.bars import DOUBTFUL, bars_of
from mtlm.music import Transcription

# Set by hand.
_LEAST_PROBABILITY = 1e-4
"""A floor on a posterior probability."""
_LEAST_SURPRISE = 0.02
"""Nats that are added to a mean surprise before its logarithm is taken. Less than this tells nothing."""
_REACH = 3
"""The bars on either side that count as being around a bar."""
_CLEARLY_DOUBTFUL = 0.4
"""A remark needs a bar with less confidence. They are off by about 0.1, so one just under a half says little."""
_NAMED_STRETCHES = 3
_LEAST_BARS = 8
"""A shorter score is checked at a glance, and needs no remark on where to look."""


def surprise(probability: np.ndarray) -> np.ndarray:
    """Minus the logarithm of each probability, within bounds."""
    return -np.log(np.clip(probability, _LEAST_PROBABILITY, 1))


def with_doubt(
    score: Transcription, onset_s: np.ndarray, surprises: np.ndarray, weights: Sequence[float]
) -> Transcription:
    """The finished `score` with its `bar_confidence`, from the `surprises` [E, C] of the onsets played at `onset_s`.

    The 2 C + 2 `weights` are those of `bar_features` in the log odds that a bar is right.
    """
    if not len(score.notes):
        return score
    log_odds = bar_features(score, onset_s, surprises) @ np.array(weights)
    confidence = 1 / (1 + np.exp(-log_odds))
    lines_q = [bar.start_q for bar in bars_of(score)]
    return with_remark(replace(score, bar_confidence=tuple(zip(lines_q, confidence.tolist(), strict=True))))


def as_certain(score: Transcription) -> Transcription:
    """`score` with a confidence of 1 in every bar, as where its file states every value and bar line."""
    return replace(score, bar_confidence=tuple((bar.start_q, 1.0) for bar in bars_of(score)))


def bar_features(score: Transcription, onset_s: np.ndarray, surprises: np.ndarray) -> np.ndarray:
    """[M, 2 C + 2]: 1, and the logarithms of a bar's onsets, its mean surprises, and those of the bars around it."""
    lines_q = np.array([bar.start_q for bar in bars_of(score)])
    note_s, note_bar = _bars_of_notes(score, lines_q)
    bar = note_bar[np.searchsorted((note_s[1:] + note_s[:-1]) / 2, onset_s)]  # [E], that of the nearest note

    counts = np.bincount(bar, minlength=len(lines_q))[:, None].astype(float)  # [M, 1]
    sums = np.stack([np.bincount(bar, column, len(lines_q)) for column in surprises.T], 1)  # [M, C]
    near_sums, near_counts = _around(sums), _around(counts)

    # A bar with no onset has the surprises of those around it, or else of the whole piece.
    near = np.where(near_counts > 0, near_sums / near_counts.clip(min=1), surprises.mean(0))
    own = np.where(counts > 0, sums / counts.clip(min=1), near)
    means = np.concatenate([own, near], 1).clip(min=0)
    return np.concatenate([np.ones_like(counts), np.log1p(counts), np.log(_LEAST_SURPRISE + means)], 1)


def with_remark(score: Transcription) -> Transcription:
    """`score` with a remark on the stretches in which the most bars are expected to be wrong, if any clearly is."""
    if len(score.bar_confidence) < _LEAST_BARS:
        return score
    lines_q, confidence = np.array(score.bar_confidence).T
    note_s, note_bar = _bars_of_notes(score, lines_q)
    doubtful = np.intersect1d(np.flatnonzero(confidence < DOUBTFUL), note_bar)
    if not (confidence[doubtful] < _CLEARLY_DOUBTFUL).any():
        return score

    # One bar that is not in doubt does not end a stretch.
    stretches = np.split(doubtful, np.flatnonzero(np.diff(doubtful) > 2) + 1)
    stretches.sort(key=lambda bars: -(1 - confidence[bars]).sum())
    spans = []
    for bars in sorted(stretches[:_NAMED_STRETCHES], key=lambda bars: bars[0]):
        later_s = note_s[note_bar > bars[-1]]
        stop_s = later_s.min() if len(later_s) else float(score.notes.offset_s.max())
        spans.append(f"{note_s[note_bar >= bars[0]].min():.1f} to {stop_s:.1f} s")

    where = "the worst at" if len(stretches) > _NAMED_STRETCHES else "at"
    remark = f"doubtful: {len(doubtful)} of {len(lines_q)} bars, {where} {', '.join(spans)}; --bar-at moves a bar line"
    return replace(score, remarks=(*score.remarks, remark))


def _around(values: np.ndarray) -> np.ndarray:
    """[M, C]: the sum of `values` [M, C] over each bar and the `_REACH` bars on either side."""
    padded = np.pad(values, ((_REACH, _REACH), (0, 0)))
    return sliding_window_view(padded, 2 * _REACH + 1, axis=0).sum(-1)


def _bars_of_notes(score: Transcription, lines_q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rising times [N] at which the notes were played, and each one's bar among those that start at `lines_q`."""
    assert score.notes.score_onset_q is not None
    note_s = score.notes.onset_s.detach().cpu().double().numpy()
    note_q = score.notes.score_onset_q.detach().cpu().double().numpy()
    order = note_s.argsort()
    return note_s[order], (np.searchsorted(lines_q, note_q[order] + 1e-3) - 1).clip(min=0)
