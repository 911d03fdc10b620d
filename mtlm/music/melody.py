"""One line out of several."""

from dataclasses import replace

import torch
from torch import Tensor

from mtlm.music.notes import Notes

_TOGETHER_S = 0.035
_LEGATO_S = 0.1


def top_voice(notes: Notes) -> Notes:
    """The highest line: the top note of each onset, unless a higher note is still held through most of it.

    Score times decide where they are known. Each note is cut at the next one's onset, and unpitched ones are left out.
    """
    notes = notes[notes.pitch >= 0].sorted()
    start, stop, together, legato = notes.onset_s, notes.offset_s, _TOGETHER_S, _LEGATO_S
    if notes.score_onset_q is not None and notes.score_duration_q is not None:
        start, stop, together, legato = notes.score_onset_q, notes.score_onset_q + notes.score_duration_q, 1e-4, 1e-4
    starts, stops, pitches = start.tolist(), stop.tolist(), notes.pitch.tolist()
    kept: list[int] = []
    for row in start.argsort(stable=True).tolist():
        if kept and starts[row] - starts[kept[-1]] <= together:
            kept[-1] = max(kept[-1], row, key=pitches.__getitem__)
            continue
        overlap = stops[kept[-1]] - starts[row] if kept and pitches[kept[-1]] > pitches[row] else 0
        if overlap <= max(legato, (stops[row] - starts[row]) / 2):
            kept.append(row)
    line = notes[torch.tensor(kept, dtype=torch.long, device=start.device)]
    line = replace(line, offset_s=torch.minimum(line.offset_s, _following(line.onset_s)))
    if line.score_onset_q is None or line.score_duration_q is None:
        return line
    gaps = _following(line.score_onset_q) - line.score_onset_q
    return replace(line, score_duration_q=torch.minimum(line.score_duration_q, gaps))


def _following(times: Tensor) -> Tensor:
    return torch.cat([times[1:], torch.full_like(times[:1], torch.inf)])
