"""The note values that reference scores give to the intervals of their takes."""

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
    """[B, T] in ticks, at least 1 and not rounded, like the evidence's intervals."""
    rows, steps = [], evidence.intervals.shape[1]
    for index, (reference, length) in enumerate(zip(references, evidence.lengths.tolist(), strict=True)):
        played_s = evidence.onsets[index].onset_s.numpy() if evidence.onsets else None
        try:
            onsets_q = _score_times(reference.notes.to("cpu"), length + 1, played_s)
        except InputError as error:
            raise InputError(f"reference {index} {error}") from error
        rows.append(pad(torch.from_numpy(np.diff(onsets_q) * TICKS), (0, steps - length)))
    return torch.stack(rows).clamp_min(1).to(evidence.intervals)


def _score_times(notes: Notes, count: int, played_s: np.ndarray | None) -> np.ndarray:
    """[count]: the reference's onsets in order, if it has as many as the take; else the one nearest to each in time."""
    if notes.score_onset_q is None or not len(notes) or not notes.score_onset_q.isfinite().all():
        raise InputError("has no score times")
    written_q, first = np.unique(notes.score_onset_q.double().numpy().round(4), return_index=True)
    if len(written_q) == count:
        return written_q
    if played_s is None:
        raise InputError(f"has {len(written_q)} onsets, and its take {count}")
    heard_s = np.maximum.accumulate(notes.onset_s.numpy()[first])
    return written_q[np.searchsorted((heard_s[1:] + heard_s[:-1]) / 2, played_s)]
