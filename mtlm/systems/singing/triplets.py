"""Triplets and swing, which the grid of sixteenths cannot hold, from the times at which the notes were sung.

A *span* is a beat, or a half of a bar of four. One with two onsets inside it has either the values that were decoded
or three even ones. The onsets scatter around either as they do around the grid in the rest of the song, so a steady
singer's triplets are found on less evidence. A song that has some triplets is likelier to have more.

Shapes: N notes in order of time, S spans with two inner onsets.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import expit, logit

from mtlm.music import Transcription
from mtlm.music.swing import evened
from mtlm.systems.singing.grid import Grid

# Set by hand.
_TRIPLET_SHARE, _PRIOR_SPANS = 0.04, 12
"""The prior on the share of triplets among a song's spans: its mean, and for how many spans it counts."""
_EM_STEPS = 20
_LEAST_SPREAD_S = 0.015
"""The least scale of an onset's error."""
_DEGREES = 6
"""The degrees of freedom of that error's Student's t distribution."""

_MAD_TO_SIGMA = 1.48
_THIRDS = np.array([1 / 3, 2 / 3])


def with_triplets(score: Transcription, grid: Grid) -> Transcription:
    """`score`, a melody on `grid`, with triplets where they were sung, and with even 8ths if it swings."""
    notes = score.notes
    assert notes.score_onset_q is not None and notes.score_duration_q is not None
    if grid.meter.denominator > 4 or not len(notes):
        return score
    onset_q = notes.score_onset_q.numpy()
    offset_q = onset_q + notes.score_duration_q.numpy()

    bar_q = np.unique(grid.score_q[:: len(grid.positions)].numpy())
    four_beat_bars = bar_q[:-1][np.diff(bar_q) == 4]
    spans = ((1, np.arange(bar_q[0], bar_q[-1])), (2, np.r_[four_beat_bars, four_beat_bars + 2]))
    for length_q, starts_q in spans:
        for start_q in _triplet_spans(starts_q, length_q, onset_q, notes.onset_s.numpy(), grid):
            onset_q, offset_q = _in_thirds(onset_q, offset_q, start_q, length_q)

    length = torch.from_numpy(offset_q - onset_q)
    notes = replace(notes, score_onset_q=torch.from_numpy(onset_q), score_duration_q=length)
    return evened(replace(score, notes=notes), on_sixteenths=True)


def _triplet_spans(
    starts_q: np.ndarray, length_q: int, onset_q: np.ndarray, onset_s: np.ndarray, grid: Grid
) -> np.ndarray:
    """Those of `starts_q` whose spans are likelier than not to be triplets, given the notes' onsets [N]."""
    first = np.searchsorted(onset_q, starts_q, "right")
    has_two = np.searchsorted(onset_q, starts_q + length_q) - first == 2
    starts_q = starts_q[has_two]
    inner = first[has_two, None] + np.arange(2)  # [S, 2]: the notes

    def error_s(note: np.ndarray, time_q: np.ndarray) -> np.ndarray:
        return onset_s[note] - np.interp(time_q, grid.score_q.numpy(), grid.time_s.numpy())

    # The singer's lag and spread, from the notes on 8ths: most of a triplet's are decoded between them.
    on_eighths = np.flatnonzero(onset_q % 0.5 == 0)
    if not len(on_eighths):
        return starts_q[:0]
    errors_s = error_s(on_eighths, onset_q[on_eighths])
    lag_s = np.median(errors_s)
    spread_s = max(_MAD_TO_SIGMA * np.median(abs(errors_s - lag_s)), _LEAST_SPREAD_S)

    def log_likelihood(time_q: np.ndarray) -> np.ndarray:
        """[S], of the inner notes lying at `time_q` [S, 2]."""
        z = (error_s(inner, time_q) - lag_s) / spread_s
        return -(_DEGREES + 1) / 2 * np.log1p(z**2 / _DEGREES).sum(1)

    log_ratio = log_likelihood(starts_q[:, None] + length_q * _THIRDS) - log_likelihood(onset_q[inner])

    # EM for the song's own share of triplets.
    share = _TRIPLET_SHARE
    for _ in range(_EM_STEPS):
        probability = expit(log_ratio + logit(share))
        share = (probability.sum() + _PRIOR_SPANS * _TRIPLET_SHARE) / (len(probability) + _PRIOR_SPANS)
    return starts_q[probability > 0.5]


def _in_thirds(onset_q: np.ndarray, offset_q: np.ndarray, start_q: float, length_q: int) -> tuple[np.ndarray, ...]:
    """The onsets and offsets [N] with a span's two inner notes on its thirds. A note that ends in it is filled up."""
    stop_q = start_q + length_q
    first = np.searchsorted(onset_q, start_q, "right")
    onset_q = onset_q.copy()
    onset_q[first : first + 2] = start_q + length_q * _THIRDS

    ends_inside = (offset_q > start_q) & (offset_q < stop_q)
    following_q = np.r_[onset_q[1:], np.inf]
    return onset_q, np.where(ends_inside, np.minimum(following_q, stop_q), offset_q)
