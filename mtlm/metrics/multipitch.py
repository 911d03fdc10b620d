"""Frame and note scores of a piano transcription. No octave error is forgiven.

The labels of a recording can run early or late. A corpus that knows by how much says so in its reference's
`diagnostics["lag_s"]`, and marks close-microphone recordings with `diagnostics["close"]`.
"""

import math

from mtlm.metrics.chords import majmin
from mtlm.metrics.notes import all_note_scores, frame_scores, note_scores
from mtlm.music import Transcription

__all__ = ["score"]

_ALSO = ("note_f_offsets", "note_f_offsets_velocity", "velocity_r")


def score(estimate: Transcription, reference: Transcription) -> dict[str, float]:
    """The figures of one piece. `note_f` and the three frame scores take the labels as they are.

    The others have the lag removed, and are `mtlm evaluate`'s; it calls the `_aligned` ones `note_f` and `frame_f`.
    """
    frames = frame_scores(estimate.notes, reference.notes)
    aligned = all_note_scores(estimate.notes, reference.notes, reference.diagnostics.get("lag_s", 0.0))
    return {
        **frames,
        "frame_f_close": frames["frame_f"] if reference.diagnostics.get("close") else math.nan,
        "note_f": note_scores(estimate.notes, reference.notes)["note_f"],
        "note_f_aligned": aligned["note_f"],
        "frame_f_aligned": aligned["frame_f"],
        **{name: aligned[name] for name in _ALSO if name in aligned},
        **({"majmin": majmin(estimate.chords, reference.chords)} if reference.chords else {}),
    }
