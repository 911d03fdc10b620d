"""Extract the melody of polyphonic notes as their highest line (the skyline)."""

from dataclasses import replace

import torch
from torch import Tensor

from mtlm.music.notes import Notes

# Set by hand.
_TOGETHER_S = 0.035
"""Onsets within this time are one chord."""
_LEGATO_S = 0.1
"""An overlap up to this long is legato, and hides no note."""
_SAME_Q = 1e-4
"""Stands for both in score time, which is exact but for rounding."""


def top_voice(notes: Notes) -> Notes:
    """The highest line: the top note of each onset, unless a higher note is still held through most of it.

    Score times decide where they are known. Each note is cut at the next one's onset, and unpitched ones are left out.
    """
    notes = notes[notes.pitch >= 0].sorted()
    if notes.score_onset_q is not None and notes.score_duration_q is not None:
        start = notes.score_onset_q
        stop = notes.score_onset_q + notes.score_duration_q
        together = legato = _SAME_Q
    else:
        start = notes.onset_s
        stop = notes.offset_s
        together = _TOGETHER_S
        legato = _LEGATO_S

    starts = start.tolist()
    stops = stop.tolist()
    pitches = notes.pitch.tolist()
    kept: list[int] = []
    for row in start.argsort(stable=True).tolist():
        if kept and starts[row] - starts[kept[-1]] <= together:
            kept[-1] = max(kept[-1], row, key=pitches.__getitem__)
            continue
        is_below = kept and pitches[kept[-1]] > pitches[row]
        overlap = stops[kept[-1]] - starts[row] if is_below else 0
        if overlap <= max(legato, (stops[row] - starts[row]) / 2):
            kept.append(row)

    line = notes[torch.tensor(kept, dtype=torch.long, device=start.device)]
    line = replace(line, offset_s=torch.minimum(line.offset_s, _following(line.onset_s)))
    if line.score_onset_q is None or line.score_duration_q is None:
        return line
    gaps = _following(line.score_onset_q) - line.score_onset_q
    return replace(line, score_duration_q=torch.minimum(line.score_duration_q, gaps))


def _following(times: Tensor) -> Tensor:
    """[N]: the next of `times` [N], and infinity after the last."""
    return torch.cat([times[1:], torch.full_like(times[:1], torch.inf)])
