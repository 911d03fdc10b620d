"""Note scores of the inverse sequencer. A corpus whose labels run early or late says so in `diagnostics["lag_s"]`."""

import math

from mtlm.metrics.notes import frame_scores, note_scores
from mtlm.music import Transcription

__all__ = ["score"]


def score(estimate: Transcription, reference: Transcription) -> dict[str, float]:
    """The figures of one piece. `frame_f` judges the lengths of pitched notes; `note_f_aligned` has the lag removed."""
    notes = estimate.notes
    true = reference.notes
    lag_s = reference.diagnostics.get("lag_s")
    return {
        **note_scores(notes, true),
        "note_f_aligned": math.nan if lag_s is None else note_scores(notes, true, lag_s=lag_s)["note_f"],
        "frame_f": frame_scores(notes, true)["frame_f"] if (true.pitch >= 0).any() else math.nan,
    }
