"""Where a score lies in its performance: the tempo map that a transcription's own times give."""

import numpy as np
import torch

from mtlm.errors import InputError
from mtlm.music.beat_grid import beat_grid
from mtlm.music.tempo import TempoMap
from mtlm.music.transcription import Transcription

# Set by hand.
_TOLERANCE_S = 0.03
"""The tempo changes only where it must to stay this near to every onset, so a steady performance has one tempo."""
_FASTEST = 1500.0
"""Quarter notes a minute. An onset that comes sooner than this allows after the one before was played out of turn."""
_BEAT_STEP_Q = 0.5
"""The score time of a beat is a multiple of this."""


def tempo_map_of(score: Transcription) -> TempoMap:
    """The map from the score's times to the seconds of its performance.

    It follows the onsets. A melody that was sung to beats follows those, since a singer is ahead of them or behind.
    """
    quarters, seconds = played_onsets(score)
    if score.contour is not None and score.beats is not None and len(score.beats.time_s) > 1:
        beat_s = score.beats.time_s.cpu().double().numpy()
        quarters = _beat_quarters(beat_s, quarters, seconds, score)
        seconds = beat_s

    kept = _in_order(quarters, seconds)
    if len(kept) < 2:
        tempo = score.tempo or 120.0
        return TempoMap({0.0: tempo}, float(seconds[0] - quarters[0] * 60 / tempo))
    kept = kept[_corners(quarters[kept], seconds[kept])]
    return TempoMap.through(torch.from_numpy(quarters[kept]), torch.from_numpy(seconds[kept]))


def played_onsets(score: Transcription) -> tuple[np.ndarray, np.ndarray]:
    """The distinct score onsets [K], and the median time [K] at which the notes of each were played.

    In a chord chart, the beats stand for the notes.
    """
    notes = score.notes.to("cpu")
    if not len(notes) and (grid := beat_grid(score)) is not None:
        return grid[1].numpy(), grid[0].numpy()
    if notes.score_onset_q is None or not len(notes):
        raise InputError("a tempo map needs notes with score times")
    if notes.score_duration_q is not None and (notes.score_duration_q > 0).any():
        notes = notes[notes.score_duration_q > 0]  # Grace notes come before their score time.
    assert notes.score_onset_q is not None

    onset_q = notes.score_onset_q.detach().double().numpy()
    onset_s = notes.onset_s.detach().double().numpy()
    order = np.lexsort((onset_s, onset_q.round(4)))
    _, first, count = np.unique(onset_q[order].round(4), return_index=True, return_counts=True)
    middle_s = (onset_s[order[first + (count - 1) // 2]] + onset_s[order[first + count // 2]]) / 2
    return onset_q[order[first]], middle_s


def _beat_quarters(beat_s: np.ndarray, onset_q: np.ndarray, onset_s: np.ndarray, score: Transcription) -> np.ndarray:
    """[beats]: the score time of each beat. They are evenly spaced, and placed where most notes agree."""
    index = np.arange(len(beat_s))
    among_beats = (onset_s >= beat_s[0]) & (onset_s <= beat_s[-1])
    if among_beats.any():
        onset_q = onset_q[among_beats]
        onset_s = onset_s[among_beats]
    onset_beat = np.interp(onset_s, beat_s, index)  # [K], each onset's time in beats

    # Given beats may be other notes than the metre's, such as the 8ths of 6/8.
    beat_q = score.meter.beat_q if score.meter else 1.0
    if np.ptp(onset_beat) >= 2:
        beat_q = _on_step(np.ptp(onset_q) / np.ptp(onset_beat)) or beat_q
    first_q = _on_step(np.median(onset_q - beat_q * onset_beat))
    return first_q + beat_q * index


def _on_step(quarters: float) -> float:
    return _BEAT_STEP_Q * round(quarters / _BEAT_STEP_Q)


def _in_order(quarters: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The indices of the points that each come later than the last one kept, at a tempo up to `_FASTEST`."""
    slack_s = seconds - quarters * 60 / _FASTEST
    return np.flatnonzero(slack_s >= np.maximum.accumulate(slack_s))


def _corners(quarters: np.ndarray, seconds: np.ndarray) -> list[int]:
    """The indices of few points between which straight lines pass near all the others (Ramer, Douglas and Peucker)."""
    last = len(quarters) - 1
    corners = [0, last]
    spans = [(0, last)]
    while spans:
        left, right = spans.pop()
        inner = slice(left, right + 1)
        line_s = np.interp(quarters[inner], quarters[[left, right]], seconds[[left, right]])
        error_s = np.abs(seconds[inner] - line_s)
        if error_s.max() > _TOLERANCE_S:
            worst = left + int(error_s.argmax())
            corners.append(worst)
            spans += [(left, worst), (worst, right)]
    return sorted(corners)
