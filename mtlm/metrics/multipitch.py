"""Frame and note scores of a piano transcription. No octave error is forgiven.

The labels of a recording can run early or late. A corpus that knows by how much says so in its reference's
`diagnostics["lag_s"]`, and marks close-microphone recordings with `diagnostics["close"]`.
"""

import math

from mtlm.metrics.chords import majmin
from mtlm.metrics.notes import frame_scores, note_scores
from mtlm.music import Transcription

__all__ = ["score"]


def score(estimate: Transcription, reference: Transcription) -> dict[str, float]:
    """The figures of one piece. `note_f_aligned` has the lag removed; the others take the labels as they are."""
    frames = frame_scores(estimate.notes, reference.notes)
    lag_s = reference.diagnostics.get("lag_s", 0.0)
    return {
        **frames,
        "frame_f_close": frames["frame_f"] if reference.diagnostics.get("close") else math.nan,
        "note_f": note_scores(estimate.notes, reference.notes)["note_f"],
        "note_f_aligned": note_scores(estimate.notes, reference.notes, lag_s=lag_s)["note_f"],
        **({"majmin": majmin(estimate.chords, reference.chords)} if reference.chords else {}),
    }
