"""Scores of a sung melody. Estimates are compared by the times of their grid, so one on other beats is scored too.

`pitch_error` is the PSP paper's measure: among the tatums where the reference has a note, the share with another pitch
or a rest. It rewards an estimate for never resting and for chopping notes up, so `extra_tatums` (tatums that should be
silent and are not, for each tatum that should sound) and the F measures stand beside it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mtlm.metrics.notes import OFFSET_RATIO, note_scores
from mtlm.metrics.summary import Pooled
from mtlm.music import Notes, Transcription
from mtlm.music.beat_grid import on_the_grid

__all__ = ["score"]

_STAND_IN_TATUM_S = 0.125
"""The tatum, a sixteenth note, of a reference without score times: that of 120 quarter notes a minute."""


def score(estimate: Transcription, reference: Transcription) -> dict[str, float | Pooled]:
    """`pitch_error`, `extra_tatums`, and COn, COnP and COnPOff as `onset_f`, `note_f` and `note_f_offsets`."""
    found = replace(on_the_grid(estimate), cents=None)
    true = reference.notes.to("cpu")

    # Cut each true note into its tatums, and read the estimate's pitch at the middle of each.
    length_s = true.offset_s - true.onset_s  # [notes]
    tatums = length_s / _STAND_IN_TATUM_S if true.score_duration_q is None else 4 * true.score_duration_q
    tatums = tatums.round().long().clamp_min(1)
    note = torch.repeat_interleave(tatums)  # [tatums]: the note that each belongs to
    index_in_note = torch.arange(len(note)) - (tatums.cumsum(0) - tatums)[note]
    middle_s = true.onset_s[note] + length_s[note] * (index_in_note + 0.5) / tatums[note]
    found_pitch = _pitch_at(found, middle_s)

    # The time for which the estimate sounds and the reference does not.
    tatum_s = (length_s / tatums)[note]
    shared_s = float(tatum_s[found_pitch >= 0].sum())
    extra_s = max(0.0, float((found.offset_s - found.onset_s).sum()) - shared_s)
    return {
        "pitch_error": Pooled(float((found_pitch != true.pitch[note]).double().mean()), len(note)),
        "extra_tatums": Pooled(extra_s / float(length_s.sum()) if len(note) else math.nan, len(note)),
        "note_f": note_scores(found, true)["note_f"],
        "onset_f": note_scores(found, true, pitch_tolerance_cents=math.inf)["note_f"],
        "note_f_offsets": note_scores(found, true, offset_ratio=OFFSET_RATIO)["note_f"],
    }


def _pitch_at(notes: Notes, time_s: Tensor) -> Tensor:
    """The pitch that sounds at each time, or -1."""
    if not len(notes):
        return torch.full(time_s.shape, -1)
    index = torch.bucketize(time_s, notes.onset_s, right=True) - 1
    return notes.pitch[index].where((index >= 0) & (time_s < notes.offset_s[index]), -1)
