"""Events, and how they are read off the activations."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from mtlm.systems.sequencer.dictionary import Dictionary
from mtlm.systems.sequencer.mode import Block

_CLEAR = 0.35  # the least rise, as a share of the background in the sound's bands
_SHIFT = -0.65  # frames from the middle of a rise to its onset
_HELD = 0.3  # a sound has ended when it falls under this share of what its volume predicts
_AROUND_S = 4


class Events(NamedTuple):
    """Plays of library sounds. Every field is [E].

    Attributes:
        sound: the index in the library.
        onset_s, length_s: when it starts, and for how long it is held.
        volume: the factor on the dictionary's sound.
        strength: the measure that a method holds against its threshold.
    """

    sound: Tensor
    onset_s: Tensor
    length_s: Tensor
    volume: Tensor
    strength: Tensor

    def above(self, threshold: float) -> "Events":
        """The events that are stronger than `threshold`."""
        kept = (self.strength > threshold).nonzero()[:, 0]
        return Events(*(column[kept] for column in self))


def read_events(blocks: Iterable[Block], dictionary: Dictionary) -> Events:
    """An event wherever a sound's loudness rises out of the background, with its `relative_volume` as strength.

    Each active frame counts by the loudest that is still to come in its sound. Along one diagonal that never rises,
    whatever the sound's shape, and it matters little which of two similar frames the solver chose.
    """
    parts, floors = [], []
    for block in blocks:
        part = block.activations.new_zeros(len(block.activations), len(dictionary.lengths))
        parts.append(part.index_add_(1, dictionary.sound, block.activations * dictionary.loudness))
        floors.append((dictionary.loudest @ block.floor).expand_as(part))
    ages = dictionary.to_come.shape[1]
    # The background counts as already there when the recording starts.
    floor = torch.cat(floors)
    loudness = pad(torch.cat([floor[:1].expand(3, -1) / 2, *parts]), (0, 0, 0, ages + 2))
    rise = (loudness[2:] - loudness[:-2]).clamp(min=0)
    # Row t of `here` is the rise from time frame t - 1 to t + 1. Its neighbours' shares give the time between frames.
    before, here, after = (rise[shift : shift + len(floor)] for shift in range(3))
    starts = (here > before) & (here >= after) & (here > _CLEAR * floor)
    sound, time = starts.T.nonzero().T
    before, here, after = (part[time, sound] for part in (before, here, after))
    total = before + here + after
    onset_s = (time.double() + _SHIFT + (after - before) / total) * dictionary.hop_s
    strength = relative_volume(onset_s, here * dictionary.emphasis[sound] ** dictionary.compression)

    line = loudness[time[:, None] + 3 + torch.arange(ages, device=time.device), sound[:, None]]
    held = (line >= _HELD * here[:, None] * dictionary.to_come[sound]).cumprod(1).sum(1)
    whole = dictionary.seconds[sound]
    length_s = torch.where(held < dictionary.lengths[sound], held.double() * dictionary.hop_s, whole).minimum(whole)
    return Events(sound, onset_s, length_s, (total / 2) ** (1 / dictionary.compression), strength)


def end_at_repeats(events: Events) -> Events:
    """Events in order of sound and time, each ended by the next of its sound: magnitudes cannot tell the two apart."""
    gap_s = torch.where(events.sound.diff() == 0, events.onset_s.diff(), torch.inf)
    return events._replace(length_s=torch.cat([events.length_s[:-1].minimum(gap_s), events.length_s[-1:]]))


def relative_volume(onset_s: Tensor, volume: Tensor) -> Tensor:
    """Each volume over that of the loud events within a few seconds, so that a soft passage keeps its notes."""
    if len(volume) == 0:
        return volume
    second, volume = onset_s.long().clamp(min=0), volume / volume.max()
    moments = volume.new_zeros(2, int(second.max()) + 1).index_add_(1, second, torch.stack([volume**3, volume**2]))
    window = torch.hann_window(2 * _AROUND_S + 1, periodic=False, dtype=volume.dtype, device=volume.device)
    cubes, squares = conv1d(moments[:, None], window[None, None], padding=_AROUND_S)[:, 0, second]
    overall = moments[0].sum() / moments[1].sum()
    return volume / (cubes / squares.clamp(min=1e-30)).maximum(0.05 * overall)
