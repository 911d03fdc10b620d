"""Error rates of a transcribed rhythm against its score.

A note's value is the score time to the next onset, in quarter notes. Shapes: N values.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from mtlm.metrics import hands
from mtlm.metrics.pairing import pair_notes
from mtlm.music import Transcription

__all__ = ["correction_ratio", "score", "wrong_values"]

_FACTORS = np.array([1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 3, 4])
"""The factors by which a whole estimate may differ from the score, as the unit of time cannot be told from playing."""
_TOLERANCE_Q = 1e-3
"""Score times that are this close are equal."""
_RIGHT_BARS_F = 0.9
"""The least downbeat F-measure at which the bar lines count as right. Set by hand."""


def wrong_values(estimate: ArrayLike, reference: ArrayLike) -> float:
    """The share of the values [N] that differ, under the best one factor for the whole piece from 1/4 to 4.

    Example:
        >>> wrong_values([2, 1, 1, 2], [1, 0.5, 0.5, 1.5])
        0.25
    """
    return float(_differs(_FACTORS, estimate, reference).mean(0).min())


def correction_ratio(estimate: ArrayLike, reference: ArrayLike) -> float:
    """The fewest edits that turn the estimate's values [N] into the reference's, over N (Nakamura et al. 2016).

    An edit replaces one value, or scales a run of consecutive values by one factor.

    Example:
        >>> correction_ratio([1, 1, 2, 2], [1, 1, 1, 1])
        0.25
    """
    estimate = np.asarray(estimate, dtype=float)
    reference = np.asarray(reference, dtype=float)
    ratios = reference[estimate > 0] / estimate[estimate > 0]
    factors = np.unique(np.append(ratios, 1).round(6))

    # edits[f] is the fewest edits for the values so far, if the last lies in a run that is scaled by factors[f].
    opening = (factors != 1).astype(float)  # the cost of starting such a run
    edits = opening
    for found, true in zip(estimate, reference, strict=True):  # One at a time: there may be a factor for each note.
        edits = np.minimum(edits, edits.min() + opening) + _differs(factors, [found], [true])[0]
    return float(edits.min() / len(reference))


def score(estimate: Transcription, reference: Transcription) -> dict[str, float]:
    """`wrong_values` and `correction_ratio`; whether the metre is right; and the bar lines.

    `downbeat_f` is the F-measure of the notes that start a bar, and `bar_lines_right` whether it is at least 0.9.
    Notes are paired by their performed onsets, or by pitch if the seconds are not one performance's. A chord of the
    reference counts once. A reference on two staves gets the figures of `mtlm.metrics.hands.score` instead.

    Example:
        >>> import torch
        >>> from mtlm.music import Notes
        >>> beats = torch.arange(4.0)
        >>> piece = Transcription(Notes(beats, beats + 1, torch.full((4,), 60), beats, torch.ones(4)))
        >>> score(piece, piece)
        {'wrong_values': 0.0, 'correction_ratio': 0.0}
    """
    if reference.notes.score_onset_q is None or estimate.notes.score_onset_q is None:
        return {}
    staff = reference.notes.staff
    if staff is not None and reference.notes.score_duration_q is not None and len(staff.unique()) > 1:
        return hands.score(estimate, reference)
    return line_score(estimate, reference)


def line_score(estimate: Transcription, reference: Transcription) -> dict[str, float]:
    """`score` for a reference that is taken as one line. Both have score times."""
    _, found_q, true_q = _paired(estimate, reference)
    if len(true_q) < 2:
        return {}
    found_values = np.diff(found_q)
    true_values = np.diff(true_q)
    scores = {
        "wrong_values": wrong_values(found_values, true_values),
        "correction_ratio": correction_ratio(found_values, true_values),
    }
    if reference.meter is None or estimate.meter is None:
        return scores

    found = _downbeats(found_q, estimate)
    true = _downbeats(true_q, reference)
    downbeat_f = float(2 * (found & true).sum() / (found.sum() + true.sum())) if true.any() else math.nan
    return scores | {
        "meter_right": float(estimate.meter == reference.meter),
        "downbeat_f": downbeat_f,
        "bar_lines_right": float(downbeat_f >= _RIGHT_BARS_F) if true.any() else math.nan,
    }


def right_values(estimate: Transcription, reference: Transcription) -> tuple[np.ndarray, np.ndarray]:
    """For each interval of the reference: the estimate's note that starts it, and whether `wrong_values` passes it."""
    notes, found_q, true_q = _paired(estimate, reference)
    differs = _differs(_FACTORS, np.diff(found_q), np.diff(true_q))
    best_factor = differs.sum(0).argmin()
    return notes[:-1], ~differs[:, best_factor]


def _paired(estimate: Transcription, reference: Transcription) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each onset of the reference: the estimate's note for it, and the two score times.

    That note is the one played nearest to it. Where notes are paired by pitch there may be none: -1, at the time NaN.
    """
    assert reference.notes.score_onset_q is not None and estimate.notes.score_onset_q is not None
    true_q, first = np.unique(reference.notes.score_onset_q.cpu().numpy().round(4), return_index=True)
    pairing = pair_notes(estimate.notes, reference.notes)
    notes = pairing.partner[first]
    if pairing.by_time:
        played_s = estimate.notes.onset_s.cpu().numpy()
        midpoints_s = (played_s[1:] + played_s[:-1]) / 2
        notes = np.searchsorted(midpoints_s, reference.notes.onset_s.cpu().numpy()[first])
    return notes, np.append(estimate.notes.score_onset_q.cpu().numpy(), np.nan)[notes], true_q


def _differs(factors: np.ndarray, estimate: ArrayLike, reference: ArrayLike) -> np.ndarray:
    """[N, factors]: whether each value of `estimate`, times each factor, is not the reference's."""
    return ~(np.abs(np.outer(np.asarray(estimate), factors) - np.asarray(reference)[:, None]) <= _TOLERANCE_Q)


def _downbeats(onsets_q: np.ndarray, piece: Transcription) -> np.ndarray:
    """Whether each of `onsets_q` lies on a bar line of `piece`."""
    assert piece.meter is not None
    position = (onsets_q + _TOLERANCE_Q) % piece.meter.bar_q
    for start, meter in piece.meter_changes:
        since = onsets_q - start + _TOLERANCE_Q
        position = np.where(since >= 0, since % meter.bar_q, position)
    return position < 2 * _TOLERANCE_Q
