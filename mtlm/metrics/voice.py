"""The voice system's measures: note scores, and the three of Kapanci and Pfeffer (2005).

Rhythm and pitch errors are counted after repairing the segmentation: only the onsets that estimate and reference
share are kept, the values between them are summed, and each stretch takes the pitch of its longest note. As a singer
chooses the key and nobody hears the unit of time, the estimate is first transposed and rescaled as a whole to fit.
"""

import numpy as np

from mtlm.metrics.notes import note_scores
from mtlm.metrics.summary import Pooled
from mtlm.music import Notes, Transcription

__all__ = ["score"]

_SHARED_S = 0.1  # the furthest apart that two onsets count as one; wide enough for either end of a glide
_FACTORS = (1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 3, 4)


def score(estimate: Transcription, reference: Transcription) -> dict[str, float | Pooled]:
    """`note_f` with its precision and recall; `segmentation`; and, given a true score, the two errors.

    `segmentation` is the share of candidate onsets rightly called onset or not. A true onset that had no candidate
    counts as a wrong call too.
    """
    from mir_eval.util import match_events

    ours, theirs = estimate.notes.to("cpu"), reference.notes.to("cpu")
    scores: dict[str, float | Pooled] = {**note_scores(ours, theirs)}
    shared = sorted(match_events(ours.onset_s.numpy(), theirs.onset_s.numpy(), _SHARED_S))
    if candidates := estimate.diagnostics.get("candidates"):
        wrong = len(ours) + len(theirs) - 2 * len(shared)
        scores["segmentation"] = Pooled(max(0.0, 1 - wrong / candidates), candidates)
    if ours.score_onset_q is None or theirs.score_onset_q is None or len(shared) < 2:
        return scores

    kept, kept_true = np.sort(shared, axis=0).T
    values, true_values = np.diff(ours.score_onset_q.numpy()[kept]), np.diff(theirs.score_onset_q.numpy()[kept_true])
    wrong_values = min(np.mean(abs(values * factor - true_values) > 1e-2) for factor in _FACTORS)
    _, agreeing = np.unique(_longest_pitches(ours, kept) - _longest_pitches(theirs, kept_true), return_counts=True)
    scores["rhythm_error"] = Pooled(float(wrong_values), len(values))
    scores["pitch_error"] = Pooled(float(1 - agreeing.max() / len(kept)), len(kept))
    return scores


def _longest_pitches(notes: Notes, firsts: np.ndarray) -> np.ndarray:
    """The pitch of the longest note from each of the indices `firsts` up to the next."""
    lengths = np.split((notes.offset_s - notes.onset_s).numpy(), firsts)[1:]
    return notes.pitch.numpy()[firsts + [part.argmax() for part in lengths]]
