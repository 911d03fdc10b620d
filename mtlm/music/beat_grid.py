"""Between seconds and score time, along the beats of a transcription."""

from dataclasses import replace

import torch
from torch import Tensor

from mtlm.music.notes import Notes
from mtlm.music.transcription import Transcription


def interpolate(x: Tensor, known_x: Tensor, known_y: Tensor) -> Tensor:
    """Linear interpolation, which goes on past each end at the slope of the last few points."""
    x, edge = x.to(known_x), min(4, len(known_x) - 1)
    known_x, known_y = (
        torch.cat([2 * known[:1] - known[edge], known, 2 * known[-1:] - known[-1 - edge]])
        for known in (known_x, known_y)
    )
    left = (torch.bucketize(x, known_x, right=True) - 1).clamp(0, len(known_x) - 2)
    return known_y[left] + (x - known_x[left]) * (known_y.diff() / known_x.diff())[left]


def beat_grid(score: Transcription) -> tuple[Tensor, Tensor] | None:
    """The seconds and the score times of the beats, on the CPU. None if unknown, or if the notes leave them."""
    notes, beats = score.notes.to("cpu"), score.beats
    if beats is None or len(beats.time_s) < 2 or not score.tempo or not len(notes) or notes.score_onset_q is None:
        return None
    time_s, index = beats.time_s.cpu().double(), torch.arange(len(beats.time_s), dtype=torch.float64, device="cpu")
    beat_q = round(float(time_s.diff().median()) * score.tempo / 30) / 2
    if not beat_q > 0:
        return None
    origins = interpolate(notes.onset_s, time_s, index) - notes.score_onset_q / beat_q
    origin = origins.median().round()
    return (time_s, (index - origin) * beat_q) if (origins - origin).abs().median() < 0.5 else None


def on_the_grid(score: Transcription) -> Notes:
    """The notes on the CPU, with the seconds at which the beats place them, or else with their own."""
    notes, grid = score.notes.to("cpu"), beat_grid(score)
    if grid is None or notes.score_onset_q is None or notes.score_duration_q is None:
        return notes
    ends = notes.score_onset_q, notes.score_onset_q + notes.score_duration_q
    onset_s, offset_s = (interpolate(end_q, grid[1], grid[0]) for end_q in ends)
    return replace(notes, onset_s=onset_s, offset_s=offset_s)
