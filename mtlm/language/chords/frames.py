"""Features for chord labelling: notes cut into frames at their onsets, with pitch classes, bass and cues to a change.

Shapes: B pieces of up to N notes and T frames, 128 MIDI pitches, 12 pitch classes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, one_hot, pad

from mtlm.inference.ragged import inside
from mtlm.music import Notes

CUES = 9
"""The number of cues to a change of chord, with the constant."""

# Set by hand. The shipped labeller was trained with them.
_TOGETHER_S = 0.06
"""Onsets closer than this are one attack, such as a spread chord."""
_LONGEST_ATTACK_S = 0.25
"""A longer run of close onsets is cut into attacks of this length."""
_LONGEST_FRAME_S = 1.0
"""The most time that a frame counts for."""
_HELD_SHARE = 0.4
"""A note that is held over into a frame counts if it lasts through this share of it."""
_RING_S = 2.0
"""A note stops counting after this long, however long a key or the pedal holds it."""
_HIGHEST_BASS = 62
"""A bass note lies below this MIDI pitch."""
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
    onset_s, length_s, pitch = _in_order(pieces, like.device)  # each [B, N]
    is_note = onset_s.isfinite()
    frame, lengths, start_s, duration_s = _cut_at_attacks(onset_s, is_note)
    frames = start_s.shape[1]
    is_frame = start_s.isfinite()

    def by_pitch(places: Tensor, values: Tensor) -> Tensor:
        """[B, T, 128]: the sum of the notes' `values` [B, N] at their pitches in the frames `places` [B, N]."""
        table = values.new_zeros(len(values), (frames + 1) * 128).scatter_add_(1, 128 * places + pitch, values)
        return table.unflatten(1, (-1, 128))[:, :-1]

    # Piano rolls [B, T, 128].
    stop = torch.searchsorted(start_s + _HELD_SHARE * duration_s, onset_s + length_s)
    stop = stop.maximum(frame + 1).clamp(max=frames)  # [B, N]: the first frame without each note
    starts = by_pitch(frame, is_note.int())
    stops = by_pitch(stop, is_note.int())
    struck = starts > 0
    sounding = (starts - stops).cumsum(1, dtype=torch.int32) > 0

    # The lowest voice [B, T].
    lowest = sounding.byte().argmax(-1)
    lowest_struck = struck.byte().argmax(-1)
    new_lowest = (lowest == lowest_struck) & is_frame
    new_bass = new_lowest & (lowest < _HIGHEST_BASS)
    lowest_before, lowest_after = _lowest_nearby(start_s, lowest_struck.where(is_frame, _NO_PITCH))
    lowest_length_s = by_pitch(frame, length_s).gather(-1, lowest[..., None])[..., 0]

    held_over = (sounding & ~struck).sum(-1)
    cues = (  # each [B, T]
        torch.ones_like(start_s),
        new_lowest,
        new_bass & (lowest < lowest_before),
        new_bass & (lowest <= lowest_after),
        new_lowest & pad(lowest.diff() % 12 != 0, (1, 0)),  # on a new pitch class
        held_over == 0,
        held_over.log1p(),
        struck.sum(-1).log1p(),
        lowest_length_s.clamp(max=_RING_S),
    )

    dtype = like.dtype
    present = pad(sounding, (0, 4)).unflatten(-1, (11, 12)).any(-2)  # The 128 pitches are padded to 11 octaves.
    bass = one_hot(lowest % 12, 12) * new_bass[..., None]
    stacked = torch.stack([cue.to(dtype) for cue in cues], -1)
    return AttackFrames(lengths, start_s, duration_s.to(dtype), present.to(dtype), bass.to(dtype), stacked)


def _cut_at_attacks(onset_s: Tensor, is_note: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From rising onsets [B, N]: each note's frame [B, N], and the frames' `lengths`, `start_s` and `duration_s`."""
    after_gap = pad(onset_s.diff() > _TOGETHER_S, (1, 0), value=True)
    run_start_s = onset_s.where(after_gap, -torch.inf).cummax(1).values
    part_of_run = (onset_s - run_start_s) // _LONGEST_ATTACK_S
    is_attack = is_note & (after_gap | pad(part_of_run.diff() != 0, (1, 0)))
    lengths = is_attack.sum(1)
    frames = max(int(lengths.max()), 1)

    # The padding goes to one further frame, which is dropped.
    frame = (is_attack.cumsum(1) - 1).where(is_note, frames)
    start_s = onset_s.new_full((len(onset_s), frames + 1), torch.inf).scatter_reduce_(1, frame, onset_s, "amin")
    duration_s = start_s.diff().clamp(max=_LONGEST_FRAME_S).nan_to_num(0)
    return frame, lengths, start_s[:, :-1], duration_s


def _in_order(pieces: Sequence[Notes], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The pitched notes' onsets, lengths and pitches [B, N], by onset. The padding has an onset of inf."""
    sizes = [len(notes) for notes in pieces]
    filled = inside(torch.tensor(sizes, device=device), max(*sizes, 1))

    def padded(name: str) -> Tensor:
        column = torch.cat([getattr(notes, name).to(device) for notes in pieces])
        return column.new_full(filled.shape, -1).masked_scatter_(filled, column)

    onset = padded("onset_s")
    offset = padded("offset_s")
    pitch = padded("pitch")
    length = (offset - onset).clamp(0, _RING_S)
    onset, order = onset.where(pitch >= 0, torch.inf).sort(dim=1, stable=True)
    return onset, length.gather(1, order), pitch.gather(1, order).clamp(min=0)


def _lowest_nearby(start_s: Tensor, pitch: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest of `pitch` [B, T] shortly before each frame, and shortly after it."""
    # Time is cut into tenths of a second. Long rests are shortened, so that the grid's size follows the frames.
    gap_s = start_s.diff().clamp(max=1).nan_to_num(0)
    tenth = (10 * pad(gap_s.cumsum(1), (1, 0))).long() + _NEIGHBOURS  # [B, T]

    # A sliding minimum, as the maximum of the negated pitches.
    grid = start_s.new_full((len(tenth), int(tenth.max()) + _NEIGHBOURS + 1), -_NO_PITCH)
    grid.scatter_reduce_(1, tenth, -pitch.to(grid.dtype), "amax")
    lowest = -max_pool1d(grid, _NEIGHBOURS, 1)
    return lowest.gather(1, tenth - _NEIGHBOURS), lowest.gather(1, tenth + 1)
