"""How far each kind of evidence counts: for the f0 of a voice alone, and for a network's reading of a mix.

In a mix the syllables are surer than those of an f0, and the ends of the notes less sure.
"""

from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value", float, Tensor)


class Trust(NamedTuple, Generic[Value]):
    """The settings that depend on where a voice's f0 and syllables come from."""

    # The likelihood of a note. The factors are on the arguments of `F0Model`.
    frame_factor: Value
    """On its `weight`."""
    unvoiced_factor: Value
    """On its `unvoiced_cost`."""
    cue_factor: Value
    """On its `onset_cue`."""
    note_share: Value
    """What any note costs, as a share of what it gains where a syllable starts."""
    steady_share: Value
    """What a note costs besides where nothing happens, as such a share."""
    return_gain: Value
    """The nats between a note's start that all returns of its passage share, and one that none of them has."""

    # The grid.
    onset_width: Value
    """The standard deviation, in tatums, of a syllable's start around its note's."""
    haste_cost: Value
    """Nats for an event between two 8ths, for each halving of the tatum from an unhurried one."""
    ragged_rest_cost: Value
    """The further nats for a rest there."""
    melody_power: Value
    """The power on the melody's likelihood in the search for bar lines, against a band's downbeats."""
    bar_prior_power: Value
    """The power there on the prior against odd bars and 3/4. A band's downbeats may mislead for several bars."""

    # The notes' times as sung. Gains and costs are in units of one frame that is on its note's pitch.
    silence_cost: Value
    """For an unvoiced frame inside a note. A band may hide the voice."""
    syllable_gain: Value
    """For a boundary between two notes where a syllable starts."""
    longest_scoop: Value
    """Frames. A note starts no later than this after a clear syllable, even if the f0 is still off its pitch."""


ALONE = Trust(
    frame_factor=1.0,
    unvoiced_factor=1.0,
    cue_factor=1.0,
    note_share=0.0,
    steady_share=0.25,
    return_gain=2.5,
    onset_width=0.37,
    haste_cost=0.0,
    ragged_rest_cost=0.0,
    melody_power=1.0,
    bar_prior_power=1.0,
    silence_cost=1.0,
    syllable_gain=3.0,
    longest_scoop=float("inf"),
)
"""Set by hand, but for `return_gain`, which is chosen on RWC songs."""

IN_MIX = Trust(
    frame_factor=3.0,
    unvoiced_factor=3.0,
    cue_factor=4.5,
    note_share=0.3,
    steady_share=0.0,
    return_gain=10.0,
    onset_width=0.6,
    haste_cost=8.0,
    ragged_rest_cost=8.0,
    melody_power=0.1,
    bar_prior_power=2.0,
    silence_cost=0.5,
    syllable_gain=8.0,
    longest_scoop=8.0,
)
"""Chosen on the songs of docs/songs.md."""


def trust_where(in_mix: Tensor, dtype: torch.dtype) -> Trust[Tensor]:
    """Each setting as a tensor in the shape of `in_mix`: that of `IN_MIX` where it is true, and else of `ALONE`."""
    table = torch.tensor([ALONE, IN_MIX], dtype=dtype, device=in_mix.device)
    return Trust(*table[in_mix.long()].unbind(-1))
