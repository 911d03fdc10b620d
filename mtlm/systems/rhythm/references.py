"""Align reference scores with their takes, to get the target note value of each inter-onset interval.

Shapes: B takes of up to T intervals; one take has E onsets. `_q` is in quarter notes and `_s` in seconds.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.language.rhythm import TICKS
from mtlm.music import Notes, Transcription
from mtlm.systems.rhythm.evidence import RhythmEvidence


def written_values(references: Sequence[Transcription], evidence: RhythmEvidence) -> Tensor:
    """[B, T]: each interval's value in its reference, in ticks, at least 1 and not rounded."""
    steps = evidence.intervals.shape[1]
    rows = []
    for index, (reference, length) in enumerate(zip(references, evidence.lengths.tolist(), strict=True)):
        played_s = evidence.onsets[index].onset_s.numpy() if evidence.onsets else None
        try:
            onsets_q = _score_times(reference.notes.to("cpu"), length + 1, played_s)
        except InputError as error:
            raise InputError(f"reference {index} {error}") from error

        values = torch.from_numpy(np.diff(onsets_q) * TICKS)
        rows.append(pad(values, (0, steps - length)))
    return torch.stack(rows).clamp_min(1).to(evidence.intervals)


def _score_times(notes: Notes, count: int, played_s: np.ndarray | None) -> np.ndarray:
    """[E]: the score time in the reference `notes` of each of a take's E = `count` onsets, played at `played_s` [E]."""
    if notes.score_onset_q is None or not len(notes) or not notes.score_onset_q.isfinite().all():
        raise InputError("has no score times")

    # With as many onsets on both sides, they match in order.
    written_q, first_note = np.unique(notes.score_onset_q.double().numpy().round(4), return_index=True)
    if len(written_q) == count:
        return written_q
    if played_s is None:
        raise InputError(f"has {len(written_q)} onsets, and its take {count}")

    # Otherwise each takes the reference onset that is nearest in time.
    reference_s = np.maximum.accumulate(notes.onset_s.numpy()[first_note])
    midpoints_s = (reference_s[1:] + reference_s[:-1]) / 2
    return written_q[np.searchsorted(midpoints_s, played_s)]
