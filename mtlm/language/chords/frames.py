"""Notes cut into frames at their own onsets, with what each frame says about its chord and about a change of chord."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, one_hot, pad

from mtlm.inference.ragged import inside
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


class AttackFrames(NamedTuple):
    """B pieces as frames that each run from one attack to the next."""

    lengths: Tensor
    """[B]: the frames of each piece; 0 if it has no pitched note."""
    start_s: Tensor
    """[B, T]: the time of each attack, and inf past the end."""
    duration_s: Tensor
    """[B, T]: how long its frame counts."""
    present: Tensor
    """[B, T, 12]: 1 for the pitch classes that sound."""
    bass: Tensor
    """[B, T, 12]: 1 for the pitch class of a newly struck bass note, if there is one."""
    cues: Tensor
    """[B, T, CUES]: evidence that the chord changes here. The first is 1, or all are 0 if the texture is not known."""


def attack_frames(pieces: Sequence[Notes], like: Tensor) -> AttackFrames:
    """The frames of `pieces`, on the device and in the dtype of `like`."""
    onset, length, pitch = _in_order(pieces, like.device)
    real = onset.isfinite()
    apart = pad(onset.diff() > _TOGETHER_S, (1, 0), value=True)
    part = (onset - onset.where(apart, -torch.inf).cummax(1).values) // _LONGEST_ATTACK_S
    attack = real & (apart | pad(part.diff() != 0, (1, 0)))
    lengths = attack.sum(1)
    frames = max(int(lengths.max()), 1)
    # The padding goes to one further frame, which is dropped.
    frame = (attack.cumsum(1) - 1).where(real, frames)
    start = onset.new_full((len(onset), frames + 1), torch.inf).scatter_reduce_(1, frame, onset, "amin")
    start, duration = start[:, :-1], start.diff().clamp(max=_LONGEST_FRAME_S).nan_to_num(0)

    def by_pitch(places: Tensor, values: Tensor) -> Tensor:
        table = values.new_zeros(len(values), (frames + 1) * 128).scatter_add_(1, 128 * places + pitch, values)
        return table.unflatten(1, (-1, 128))[:, :-1]

    # A note held over into a frame counts if it lasts through a good part of it.
    stop = torch.searchsorted(start + 0.4 * duration, onset + length).maximum(frame + 1).clamp(max=frames)
    starts, stops = (by_pitch(edge, real.int()) for edge in (frame, stop))
    struck, sounding = starts > 0, (starts - stops).cumsum(1, dtype=torch.int32) > 0
    lowest, lowest_struck = sounding.byte().argmax(-1), struck.byte().argmax(-1)
    new_lowest = (lowest == lowest_struck) & start.isfinite()
    new_bass = new_lowest & (lowest < _HIGHEST_BASS)
    lower_before, lower_after = _lowest_nearby(start, lowest_struck.where(start.isfinite(), _NO_PITCH))
    held_over = (sounding & ~struck).sum(-1)
    cues = (
        torch.ones_like(start),
        new_lowest,
        new_bass & (lowest < lower_before),
        new_bass & (lowest <= lower_after),
        new_lowest & pad(lowest.diff() % 12 != 0, (1, 0)),
        held_over == 0,
        held_over.log1p(),
        struck.sum(-1).log1p(),
        by_pitch(frame, length).gather(-1, lowest[..., None])[..., 0].clamp(max=_RING_S),
    )
    present = pad(sounding, (0, 4)).unflatten(-1, (11, 12)).any(-2)
    bass = one_hot(lowest % 12, 12) * new_bass[..., None]
    stacked = torch.stack([cue.to(like.dtype) for cue in cues], -1)
    return AttackFrames(lengths, start, duration.to(like.dtype), present.to(like.dtype), bass.to(like.dtype), stacked)


def _in_order(pieces: Sequence[Notes], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The pitched notes' onsets, lengths and pitches [B, N], by onset. The padding has an onset of inf."""
    sizes = [len(notes) for notes in pieces]
    filled = inside(torch.tensor(sizes, device=device), max(*sizes, 1))
    columns = zip(*((notes.onset_s, notes.offset_s, notes.pitch) for notes in pieces), strict=True)
    joined = (torch.cat([part.to(device) for part in parts]) for parts in columns)
    onset, offset, pitch = (column.new_full(filled.shape, -1).masked_scatter_(filled, column) for column in joined)
    length = (offset - onset).clamp(0, _RING_S)
    onset, order = onset.where(pitch >= 0, torch.inf).sort(dim=1, stable=True)
    return onset, length.gather(1, order), pitch.gather(1, order).clamp(min=0)


def _lowest_nearby(start_s: Tensor, pitch: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest of `pitch` [B, T] shortly before each frame, and shortly after it."""
    # Long rests are shortened, so that the grid's size follows the number of frames.
    cell = (10 * pad(start_s.diff().clamp(max=1).nan_to_num(0).cumsum(1), (1, 0))).long() + _NEIGHBOURS
    grid = start_s.new_full((len(cell), int(cell.max()) + _NEIGHBOURS + 1), -_NO_PITCH)
    lowest = -max_pool1d(grid.scatter_reduce_(1, cell, -pitch.to(grid.dtype), "amax"), _NEIGHBOURS, 1)
    return lowest.gather(1, cell - _NEIGHBOURS), lowest.gather(1, cell + 1)
