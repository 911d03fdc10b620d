"""The voice system's measures: note scores, and the three of Kapanci and Pfeffer (2005).

Rhythm and pitch errors are counted after repairing the segmentation: only the onsets that estimate and reference
share are kept, the values between them are summed, and each stretch takes the pitch of its longest note. As a singer
chooses the key and the unit of time is arbitrary, the estimate is first transposed and rescaled as a whole to fit.
"""

import math

import numpy as np

from mtlm.metrics.notes import OFFSET_RATIO, note_scores
from mtlm.metrics.summary import Pooled
from mtlm.music import Notes, Transcription

__all__ = ["score"]

# These numbers were set by hand.
_SHARED_S = 0.1
"""The furthest apart that two onsets count as one. It is wide enough for either end of a glide."""
_TOLERANCE_Q = 1e-2
"""Note values that are this close, in quarter notes, are equal."""
_FACTORS = (1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 3, 4)
"""The factors by which all of an estimate's note values may differ from the true ones."""


def score(estimate: Transcription, reference: Transcription) -> dict[str, float | Pooled]:
    """`note_f` with its precision and recall; `segmentation`; and, given a true score, the two errors.

    `onset_f`, `note_f` and `note_f_offsets` are the COn, COnP and COnPOff of Molina et al. (2014).
    `segmentation` is the share of candidate onsets rightly called onset or not. A true onset that had no candidate
    counts as a wrong call too.
    """
    from mir_eval.util import match_events

    found = estimate.notes.to("cpu")
    true = reference.notes.to("cpu")
    scores: dict[str, float | Pooled] = {
        **note_scores(found, true),
        "onset_f": note_scores(found, true, pitch_tolerance_cents=math.inf)["note_f"],
        "note_f_offsets": note_scores(found, true, offset_ratio=OFFSET_RATIO)["note_f"],
    }

    shared = sorted(match_events(found.onset_s.numpy(), true.onset_s.numpy(), _SHARED_S))  # pairs of note indices
    if candidates := estimate.diagnostics.get("candidates"):
        wrong_calls = len(found) + len(true) - 2 * len(shared)
        scores["segmentation"] = Pooled(max(0.0, 1 - wrong_calls / candidates), candidates)
    if found.score_onset_q is None or true.score_onset_q is None or len(shared) < 2:
        return scores

    # The values between shared onsets, under the best factor.
    found_kept, true_kept = np.sort(shared, axis=0).T
    found_values = np.diff(found.score_onset_q.numpy()[found_kept])
    true_values = np.diff(true.score_onset_q.numpy()[true_kept])
    wrong_values = min(np.mean(abs(found_values * factor - true_values) > _TOLERANCE_Q) for factor in _FACTORS)
    scores["rhythm_error"] = Pooled(float(wrong_values), len(true_values))

    # The pitches, under the commonest transposition.
    intervals = _longest_pitches(found, found_kept) - _longest_pitches(true, true_kept)
    _, counts = np.unique(intervals, return_counts=True)
    scores["pitch_error"] = Pooled(float(1 - counts.max() / len(shared)), len(shared))
    return scores


def _longest_pitches(notes: Notes, firsts: np.ndarray) -> np.ndarray:
    """The pitch of the longest note from each of the indices `firsts` up to the next."""
    lengths_by_stretch = np.split((notes.offset_s - notes.onset_s).numpy(), firsts)[1:]
    longest = firsts + [lengths.argmax() for lengths in lengths_by_stretch]
    return notes.pitch.numpy()[longest]
