"""Notes as a state for each key in each frame, and back.

States are [..., T, keys], with -1 past a piece's end. Frame `t` is the instant `t * hop_s`. A chain's tables are
`log_init` [4] and `log_trans` [4, 4], or one of each for every key: [keys, 4] and [keys, 4, 4].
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
"""In `nearest_states`, a strike that is lost or added counts as so many wrong frames."""


class Spans(NamedTuple):
    """The notes in a batch of states, by piece, key and time. Each field is [N]; `first` and `last` are frames."""

    piece: Tensor
    key: Tensor
    first: Tensor
    last: Tensor


def to_spans(states: Tensor) -> Spans:
    """The notes of `states` [B, T, keys]."""
    struck, held = (states == STRIKE).mT, ((states == STRIKE) | (states == ON)).mT
    starts = struck | (held & ~pad(held[..., :-1], (1, 0)))
    ends = held & pad(~held[..., 1:] | starts[..., 1:], (0, 1), value=True)
    return Spans(*starts.nonzero().T, ends.nonzero()[:, 2])  # type: ignore[call-arg]


def nearest_states(
    pieces: Sequence[Notes], lengths: Tensor, hop_s: float, pitches: range, log_init: Tensor, log_trans: Tensor
) -> Tensor:
    """The states [B, max(lengths), keys] that the chain allows and that differ least from each piece's notes.

    So any notes have a finite probability. One that is too short is lengthened, strikes too close to part become one,
    and a note that overlaps an earlier one strikes its key again. Other pitches and times are left out.
    """
    device, frames = lengths.device, int(lengths.max())
    onset, offset, pitch = (
        torch.cat([getattr(notes, name).detach().to(device, torch.float64) for notes in pieces])
        for name in ("onset_s", "offset_s", "pitch")
    )
    if (onset.isnan() | offset.isnan()).any():
        raise InputError("the time of a note is NaN")
    piece = torch.cat([torch.full((len(notes),), index, device=device) for index, notes in enumerate(pieces)])
    key = pitch.round().long() - pitches.start
    known = (key >= 0) & (key < len(pitches))
    first = (onset / hop_s).round()
    stop = (offset / hop_s - 1e-3).ceil().maximum(first + 1)

    def count(frame: Tensor, wanted: Tensor) -> Tensor:
        table = torch.zeros(len(pieces), len(pitches), frames + 1, dtype=torch.int32, device=device)
        place = (piece, key.clamp(0, len(pitches) - 1), frame.clamp(0, frames).long())
        return table.index_put_(place, wanted.int(), accumulate=True)[..., :-1]

    held = ((count(first, known) - count(stop, known)).cumsum(-1) > 0).to(log_init.dtype)
    strike = _STRIKE_WORTH * (2 * (count(first, known & (first >= 0)) > 0) - 1)
    first, moves = (table.detach().where(table.isneginf(), 0) for table in (log_init, log_trans))
    agreement = torch.stack([-held, strike.to(held.dtype), held - 1, -held], -1)
    return viterbi(first, moves, agreement, lengths[:, None], check=False).path.mT


def path_log_weight(log_init: Tensor, log_trans: Tensor, states: Tensor, lengths: Tensor) -> Tensor:
    """The log weight [..., keys] that a chain gives to each key's `states` [..., T, keys] within `lengths` [...]."""
    frames, keys = states.shape[-2:]
    active, key = inside(lengths, frames)[..., None], torch.arange(keys, device=states.device)
    if states.is_floating_point() or (((states < OFF) | (states > RELEASE)) & active).any():
        raise InputError(f"the state of a key is a whole number from {OFF} to {RELEASE}")
    path = states.long().where(active, OFF)
    moves = log_trans.expand(keys, -1, -1)[key, path[..., :-1, :], path[..., 1:, :]]
    return log_init.expand(keys, -1)[key, path[..., 0, :]] + moves.where(active[..., 1:, :], 0).sum(-2)
