"""Convert between seconds and score time (quarter notes), by interpolating between a transcription's beats."""

from dataclasses import replace

import torch
from torch import Tensor

from mtlm.music.notes import Notes
from mtlm.music.transcription import Transcription

_EDGE_INTERVALS = 4
"""The intervals at each end whose mean slope is extrapolated. Set by hand."""


def interpolate(x: Tensor, known_x: Tensor, known_y: Tensor) -> Tensor:
    """The line through the rising points `known_x`, `known_y` [K] at `x` [...], extended straight past each end."""
    x = x.to(known_x)
    edge = min(_EDGE_INTERVALS, len(known_x) - 1)

    def extended(known: Tensor) -> Tensor:
        """[K + 2]: with an inner point reflected through each end."""
        return torch.cat([2 * known[:1] - known[edge], known, 2 * known[-1:] - known[-1 - edge]])

    known_x = extended(known_x)
    known_y = extended(known_y)
    slope = known_y.diff() / known_x.diff()
    left = (torch.bucketize(x, known_x, right=True) - 1).clamp(0, len(known_x) - 2)
    return known_y[left] + (x - known_x[left]) * slope[left]


def beat_grid(score: Transcription) -> tuple[Tensor, Tensor] | None:
    """The seconds [K] and the score times [K] of the beats, on the CPU. None if unknown, or if the notes disagree.

    In a chord chart, which has no notes, score time 0 is the first downbeat.
    """
    notes = score.notes.to("cpu")
    beats = score.beats
    if beats is None or len(beats.time_s) < 2 or not score.tempo or notes.score_onset_q is None:
        return None
    time_s = beats.time_s.cpu().double()
    index = torch.arange(len(time_s), dtype=torch.float64, device="cpu")

    # A beat's length in quarter notes, to the nearest 8th. `tempo` is the mean over the notes, so the period is too.
    period_s = time_s.diff()
    if len(notes):
        among_notes = (time_s[1:] > notes.onset_s.min()) & (time_s[:-1] < notes.offset_s.max())
        period_s = period_s[among_notes] if among_notes.any() else period_s
    beat_q = round(float(period_s.mean()) * score.tempo / 30) / 2
    if not beat_q > 0:
        return None
    if not len(notes):
        first_downbeat = 0 if beats.beat_in_bar is None else int((beats.beat_in_bar == 1).long().argmax())
        return time_s, (index - first_downbeat) * beat_q

    # Each note implies which beat is score time 0. Most must agree to within half a beat.
    origins = interpolate(notes.onset_s, time_s, index) - notes.score_onset_q / beat_q
    origin = origins.median().round()
    notes_agree = (origins - origin).abs().median() < 0.5
    return (time_s, (index - origin) * beat_q) if notes_agree else None


def on_the_grid(score: Transcription) -> Notes:
    """The notes on the CPU, with the seconds at which the beats place them, or else with their own."""
    notes = score.notes.to("cpu")
    grid = beat_grid(score)
    if grid is None or notes.score_onset_q is None or notes.score_duration_q is None:
        return notes

    beats_s, beats_q = grid
    onset_s = interpolate(notes.score_onset_q, beats_q, beats_s)
    offset_s = interpolate(notes.score_onset_q + notes.score_duration_q, beats_q, beats_s)
    return replace(notes, onset_s=onset_s, offset_s=offset_s)
