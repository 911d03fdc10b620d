"""Notes as a state for each key in each frame, and back.

States are [..., T, keys], with -1 past a piece's end. Frame `t` is the instant `t * hop_s`. A chain's tables are
`log_init` [4] and `log_trans` [4, 4], or one of each for every key: [keys, 4] and [keys, 4, 4].

Shapes: B pieces, T frames, N notes from all the pieces.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference import viterbi
from mtlm.inference.ragged import inside
from mtlm.music import Notes

OFF, STRIKE, ON, RELEASE = range(4)

_STRIKE_WORTH = 4.0
"""In `nearest_states`, a strike that is lost or added counts as so many wrong frames. Set by hand."""


class Spans(NamedTuple):
    """The notes in a batch of states, by piece, key and time. Each field is [N]; `first` and `last` are frames."""

    piece: Tensor
    key: Tensor
    first: Tensor
    last: Tensor


def to_spans(states: Tensor) -> Spans:
    """The notes of `states` [B, T, keys]."""
    struck = (states == STRIKE).mT  # [B, keys, T], as is all that follows
    sounds = struck | (states == ON).mT
    sounded_before = pad(sounds[..., :-1], (1, 0))
    starts = struck | (sounds & ~sounded_before)
    ends = sounds & pad(~sounds[..., 1:] | starts[..., 1:], (0, 1), value=True)

    # Starts and ends alternate, so the n-th end belongs to the n-th start.
    piece, key, first = starts.nonzero().T
    return Spans(piece, key, first, ends.nonzero()[:, 2])


def nearest_states(
    pieces: Sequence[Notes], lengths: Tensor, hop_s: float, pitches: range, log_init: Tensor, log_trans: Tensor
) -> Tensor:
    """The states [B, max(lengths), keys] that the chain allows and that differ least from each piece's notes.

    So any notes have a finite probability. One that is too short is lengthened, strikes too close to part become one,
    and a note that overlaps an earlier one strikes its key again. Other pitches and times are left out.
    """
    device = lengths.device
    frames = int(lengths.max())

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(notes, name).detach().to(device, torch.float64) for notes in pieces])

    onset_s = joined("onset_s")  # [N]
    offset_s = joined("offset_s")
    if (onset_s.isnan() | offset_s.isnan()).any():
        raise InputError("the time of a note is NaN")
    piece = torch.cat([torch.full((len(notes),), index, device=device) for index, notes in enumerate(pieces)])
    key = joined("pitch").round().long() - pitches.start
    in_range = (key >= 0) & (key < len(pitches))
    first = (onset_s / hop_s).round()
    stop = (offset_s / hop_s - 1e-3).ceil().maximum(first + 1)  # Rounding must not add a frame.

    def count(frame: Tensor, wanted: Tensor) -> Tensor:
        """[B, keys, T]: how many of the `wanted` notes [N] have their `frame` [N] at each place."""
        table = torch.zeros(len(pieces), len(pitches), frames + 1, dtype=torch.int32, device=device)
        place = (piece, key.clamp(0, len(pitches) - 1), frame.clamp(0, frames).long())
        return table.index_put_(place, wanted.int(), accumulate=True)[..., :-1]

    # Each state's agreement with the notes, in the order OFF, STRIKE, ON, RELEASE.
    sounds = ((count(first, in_range) - count(stop, in_range)).cumsum(-1) > 0).to(log_init.dtype)
    is_onset = count(first, in_range & (first >= 0)) > 0
    strike = _STRIKE_WORTH * (2 * is_onset - 1)
    agreement = torch.stack([-sounds, strike.to(sounds.dtype), sounds - 1, -sounds], -1)  # [B, keys, T, 4]

    # Every move that the chain allows is free.
    allowed_init = log_init.detach().where(log_init.isneginf(), 0)
    allowed_trans = log_trans.detach().where(log_trans.isneginf(), 0)
    return viterbi(allowed_init, allowed_trans, agreement, lengths[:, None], check=False).path.mT


def path_log_weight(log_init: Tensor, log_trans: Tensor, states: Tensor, lengths: Tensor) -> Tensor:
    """The log weight [..., keys] that a chain gives to each key's `states` [..., T, keys] within `lengths` [...]."""
    frames, keys = states.shape[-2:]
    active = inside(lengths, frames)[..., None]  # [..., T, 1]
    if states.is_floating_point() or (((states < OFF) | (states > RELEASE)) & active).any():
        raise InputError(f"the state of a key is a whole number from {OFF} to {RELEASE}")

    key = torch.arange(keys, device=states.device)
    path = states.long().where(active, OFF)
    log_moves = log_trans.expand(keys, -1, -1)[key, path[..., :-1, :], path[..., 1:, :]]  # [..., T - 1, keys]
    log_first = log_init.expand(keys, -1)[key, path[..., 0, :]]
    return log_first + log_moves.where(active[..., 1:, :], 0).sum(-2)
