"""Events, and how they are read off the diagonals of the activations."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from mtlm.systems.sequencer.dictionary import Dictionary
from mtlm.systems.sequencer.mode import Block

_HEAD = 3
_HELD = 0.3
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
    """Every line in the activations that stands out from the background, with its `relative_volume` as strength.

    Only as many rows are held as the longest sound has frames, beyond the block in hand.
    """
    reach = max(dictionary.longest, _HEAD) + 2
    rows = dictionary.spectra.new_zeros(1, len(dictionary.spectra))
    floors = dictionary.spectra.new_zeros(1, len(dictionary.lengths))
    found, origin = [], -1
    column, present = dictionary.columns(_HEAD)
    heads = dictionary.spectra[column] * present[..., None]
    for block in blocks:
        if (ready := len(rows) - reach) > 1:
            found.append(_lines(rows, floors[:ready], origin, heads, dictionary))
            rows, floors, origin = rows[ready - 1 :], floors[ready - 1 :], origin + ready - 1
        # The volume at which each sound would be as loud as the background in its own bands.
        floor = (heads @ block.floor).sum(1) / heads.square().sum((1, 2)).clamp(min=1e-12)
        rows = torch.cat([rows, block.activations])
        floors = torch.cat([floors, floor.expand(len(block.activations), -1)])
    found.append(_lines(pad(rows, (0, 0, 0, reach)), floors, origin, heads, dictionary))
    events = Events(*map(torch.cat, zip(*found, strict=True)))
    return events._replace(strength=relative_volume(events.onset_s, events.volume))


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


def _lines(rows: Tensor, floors: Tensor, origin: int, heads: Tensor, dictionary: Dictionary) -> Events:
    """The lines that start in rows 1 to `len(floors) - 1`. Row 0 is the time frame `origin`."""
    column, _ = dictionary.columns(_HEAD)
    energy = heads.square().sum(2)
    share = energy / energy.sum(1, keepdim=True).clamp(min=1e-12)
    starting = torch.stack([rows[age : age + len(floors) + 1, column[:, age]] for age in range(_HEAD)], -1)
    starting = (starting * share).sum(-1)
    # An onset between two frames splits its volume over their diagonals, in proportions that tell its time.
    before, here, after = starting[:-2], starting[1:-1], starting[2:]
    total = before + here + after
    time, sound = ((here > before) & (here >= after) & (total > 2 * floors[1:])).nonzero().T
    volume = total[time, sound]
    onset = origin + 1 + time.double() + (after - before)[time, sound] / volume

    column, present = dictionary.columns(dictionary.longest)
    later = time[:, None] + torch.arange(dictionary.longest, device=time.device)
    line = torch.stack([rows[later + shift, column[sound]] for shift in range(3)]).sum(0) * present[sound]
    held = (line - _HELD * volume[:, None]).cumsum(1).argmax(1) + 1
    whole = dictionary.seconds[sound]
    length_s = torch.where(held < dictionary.lengths[sound], held.double() * dictionary.hop_s, whole).minimum(whole)
    return Events(sound, onset * dictionary.hop_s, length_s, volume, volume)
