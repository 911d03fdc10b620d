"""Notes cut into frames at their own onsets, with what each frame says about its chord and about a change of chord."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, one_hot, pad

from mtlm.music import Notes

CUES = 9
"""The number of cues to a change of chord, with the constant."""

_TOGETHER_S = 0.06
"""Onsets closer than this are one attack, such as a spread chord."""

_LONGEST_ATTACK_S = 0.25
_LONGEST_FRAME_S = 1.0
_RING_S = 2.0
"""A note stops counting after this long, however long a key or the pedal holds it."""

_HIGHEST_BASS = 62
_NEIGHBOURS = 8
"""Tenths of a second to either side, within which a bass note is compared with the others."""

_NO_PITCH = 128


class Events(NamedTuple):
    start_s: Tensor
    """[T]: the time of each attack."""
    duration_s: Tensor
    """[T]: how long its frame counts."""
    present: Tensor
    """[T, 12]: 1 for the pitch classes that sound."""
    bass: Tensor
    """[T, 12]: 1 for the pitch class of a newly struck bass note, if there is one."""
    cues: Tensor
    """[T, CUES]: evidence that the chord changes here."""


def find_events(notes: Notes, dtype: torch.dtype) -> Events:
    """The frames of at least one pitched note, in time and memory proportional to the number of notes."""
    notes = notes[notes.pitch >= 0].sorted()
    onset, pitch = notes.onset_s, notes.pitch
    length = (notes.offset_s - onset).clamp(0, _RING_S)
    apart = pad(onset.diff() > _TOGETHER_S, (1, 0), value=True)
    part = (onset - onset.where(apart, -torch.inf).cummax(0).values) // _LONGEST_ATTACK_S
    attack = apart | pad(part.diff() != 0, (1, 0))
    start, frame = onset[attack], attack.cumsum(0) - 1
    duration = start.diff(append=start[-1:] + _LONGEST_FRAME_S).clamp(max=_LONGEST_FRAME_S)

    def by_pitch(frames: Tensor, values: Tensor) -> Tensor:
        table = values.new_zeros(len(start) + 1, 128)
        return table.index_put_((frames, pitch), values, accumulate=True)[:-1]

    # A note held over into a frame counts if it lasts through a good part of it.
    stop = torch.searchsorted(start + 0.4 * duration, onset + length).maximum(frame + 1)
    starts, stops = (by_pitch(edge, torch.ones_like(pitch, dtype=torch.int32)) for edge in (frame, stop))
    struck, sounding = starts > 0, (starts - stops).cumsum(0, dtype=torch.int32) > 0
    lowest, lowest_struck = sounding.byte().argmax(1), struck.byte().argmax(1)
    new_lowest = lowest == lowest_struck
    new_bass = new_lowest & (lowest < _HIGHEST_BASS)
    lower_before, lower_after = _lowest_nearby(start, lowest_struck)
    held_over = (sounding & ~struck).sum(1)
    cues = (
        torch.ones_like(start),
        new_lowest,
        new_bass & (lowest < lower_before),
        new_bass & (lowest <= lower_after),
        new_lowest & (lowest % 12 != lowest.roll(1) % 12),
        held_over == 0,
        held_over.log1p(),
        struck.sum(1).log1p(),
        by_pitch(frame, length).gather(1, lowest[:, None])[:, 0].clamp(max=_RING_S),
    )
    present = pad(sounding, (0, 4)).unflatten(1, (11, 12)).any(1)
    bass = one_hot(lowest % 12, 12) * new_bass[:, None]
    stacked = torch.stack([cue.to(dtype) for cue in cues], 1)
    return Events(start, duration.to(dtype), present.to(dtype), bass.to(dtype), stacked)


def _lowest_nearby(start_s: Tensor, pitch: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest of `pitch` [T] shortly before each frame, and shortly after it."""
    # Long rests are shortened, so that the grid's size follows the number of frames.
    cell = (10 * pad(start_s.diff().clamp(max=1).cumsum(0), (1, 0))).long() + _NEIGHBOURS
    grid = start_s.new_full((int(cell[-1]) + _NEIGHBOURS + 1,), -_NO_PITCH)
    grid.scatter_reduce_(0, cell, -pitch.to(grid.dtype), "amax")
    lowest = -max_pool1d(grid[None], _NEIGHBOURS, 1)[0]
    return lowest[cell - _NEIGHBOURS], lowest[cell + 1]
