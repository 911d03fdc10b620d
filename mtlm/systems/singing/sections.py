"""Rehearsal letters for the sections of a song that return.

Two bars are alike as far as they have the same sung pitches at the same places. A section is a run of bars whose
likeness to later runs adds up to the most. The best is lettered first, and then the best among the bars that are left.
Pitches count from the key's tonic, so a chorus that returns in a new key keeps its letter. A verse and a chorus
that always return together are one such run, which is cut where the melody moves to another register.

Shapes: M bars of the grid, T tatums.
"""

from dataclasses import replace
from string import ascii_uppercase

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import entr
from torch import Tensor

from mtlm.io.bars import key_at
from mtlm.music import Transcription
from mtlm.systems.singing.grid import Grid

# Set by hand.
_SHORTEST, _LONGEST = 6, 48
"""The bars of a section."""
_LIKENESS = 0.4
"""The share of their sung tatums in which two bars must agree for a section to gain by them."""
_LEAST_GAIN = 1.0
"""What a return must gain in all, where two equal and fully sung bars gain 1 - `_LIKENESS`."""
_SILENT_BAR_COST = 0.05
"""Keeps the interludes out of a section."""
_REGISTER_SPREAD = 1.5
"""The semitones by which pitches are blurred before two parts of a section are compared."""
_LEAST_CONTRAST = 0.15
"""A section is cut if knowing the part says this much of a tatum's pitch, in nats."""
_MOST_BARS = 1000
"""A longer recording is no one song, and the search grows with the square of the bars."""


def with_sections(score: Transcription, grid: Grid, pitch: Tensor) -> Transcription:
    """`score` with the `rehearsal_marks` of its melody, `pitch` [T] on `grid` with -1 for a rest."""
    line_q = grid.score_q[: -1 : len(grid.positions)].tolist()
    if score.key_fifths is None or len(line_q) > _MOST_BARS:
        return score
    keys = [(-np.inf, score.key_fifths), *score.key_changes]
    tonic = np.array([7 * key_at(keys, time_q) for time_q in line_q])
    bars = pitch.numpy().reshape(len(line_q), -1)  # [M, tatums]
    is_sung = bars >= 0
    degree = np.where(is_sung, (bars - tonic[:, None]) % 12, -1)

    # The shares [M, M] of a bar in which two bars agree, and in which one of them has singing on average.
    shared = ((degree[:, None] == degree) & is_sung).mean(-1)
    sung = (is_sung.mean(1)[:, None] + is_sung.mean(1)) / 2
    gain = shared - _LIKENESS * sung - _SILENT_BAR_COST * (sung == 0)

    sections: list[list[int]] = []
    is_free = np.ones(len(line_q), bool)
    while len(sections) < len(ascii_uppercase) and (found := _best_section(gain, is_free)):
        starts, length = found
        for start in starts:
            is_free[start : start + length] = False

        for part in _part_starts(bars[np.add.outer(starts, np.arange(length))]):
            firsts = np.add(starts, part)

            # A first bar that is silent in its first half is a pick-up to the next.
            is_pick_up = is_sung[firsts, : bars.shape[1] // 2].mean() < is_sung[firsts].mean() / 2
            sections.append((firsts + is_pick_up).tolist())

    marks = []
    for letter, starts in zip(ascii_uppercase, sorted(sections), strict=False):
        marks += [(line_q[start], f"{letter}{number + 1 if number else ''}") for number, start in enumerate(starts)]
    return replace(score, rehearsal_marks=tuple(sorted(marks)))


def _part_starts(pitch: np.ndarray) -> list[int]:
    """The bars at which the one or two parts of a section start, from its `pitch` [returns, bars, tatums]."""
    cuts = np.arange(_SHORTEST, pitch.shape[1] - _SHORTEST + 1)
    if not len(cuts):
        return [0]
    counts = (pitch[..., None] == np.arange(128)).sum((0, 2), dtype=float)  # [bars, 128]
    so_far = gaussian_filter1d(counts, _REGISTER_SPREAD).cumsum(0)

    def nats(counts: np.ndarray) -> np.ndarray:
        """The entropy of the pitches with these `counts` [..., 128], times their number."""
        return entr(counts).sum(-1) - entr(counts.sum(-1))

    whole, before = so_far[-1], so_far[cuts - 1]
    contrast = (nats(whole) - nats(before) - nats(whole - before)) / whole.sum()
    return [0, int(cuts[contrast.argmax()])] if contrast.max() > _LEAST_CONTRAST else [0]


def _best_section(gain: np.ndarray, is_free: np.ndarray) -> tuple[list[int], int] | None:
    """The first bars and the length of the run of free bars whose returns have the most `gain` [M, M], if any has."""
    gain = np.where(is_free[:, None] & is_free, gain, -np.inf)
    best = None
    best_total = 0.0
    runs = gain  # [i, j]: the gain of `length` bars from i against those from j
    for length in range(2, min(_LONGEST, len(gain) // 2) + 1):
        runs = runs[:-1, :-1] + gain[length - 1 :, length - 1 :]
        if length < _SHORTEST:
            continue
        for first in np.flatnonzero((np.triu(runs, length) > _LEAST_GAIN).any(1)).tolist():
            later = _returns(runs[first], first, length)
            total = runs[first, later].sum()
            if total > best_total:
                best = ([first, *later], length)
                best_total = total
    return best


def _returns(gain: np.ndarray, first: int, length: int) -> list[int]:
    """The first bars of a run's returns, the best first and with no overlap, from its `gain` at each bar."""
    is_open = np.arange(len(gain)) >= first + length
    starts = []
    while (is_open & (gain > _LEAST_GAIN)).any():
        start = int(np.where(is_open, gain, -np.inf).argmax())
        is_open[start - length + 1 : start + length] = False
        starts.append(start)
    return sorted(starts)
