"""Events, and how they are read off the activations."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from mtlm.inference.ragged import inside
from mtlm.systems.sequencer.dictionary import Dictionary
from mtlm.systems.sequencer.mode import Blocks

_CLEAR = 0.35  # the least rise, as a share of the background in the sound's bands
_SHIFT = -0.65  # frames from the middle of a rise to its onset
_HELD = 0.3  # a sound has ended when it falls under this share of what its volume predicts
_AROUND_S = 4


class SoundEvents(NamedTuple):
    """Plays of library sounds in a batch of recordings. Every field is [E].

    Attributes:
        piece: the recording's place in the batch.
        sound: the index in the library.
        onset_s, length_s: when it starts, and for how long it is held.
        volume: the factor on the dictionary's sound.
        strength: the measure that a method holds against its threshold.
    """

    piece: Tensor
    sound: Tensor
    onset_s: Tensor
    length_s: Tensor
    volume: Tensor
    strength: Tensor

    def where(self, kept: Tensor) -> "SoundEvents":
        """The events for which `kept` [E] is true."""
        rows = kept.nonzero()[:, 0]
        return SoundEvents(*(column[rows] for column in self))

    def above(self, threshold: float) -> "SoundEvents":
        """The events that are stronger than `threshold`."""
        return self.where(self.strength > threshold)


def read_events(blocks: Iterable[Blocks], lengths: Tensor, dictionary: Dictionary) -> SoundEvents:
    """An event wherever a sound's loudness rises out of the background, with its `relative_volume` as strength.

    The recordings have `lengths` [B] frames. The events come in order of piece, sound and time.
    """
    loudness, floor = _loudness(blocks, lengths, dictionary)
    frames, ages = floor.shape[1], dictionary.to_come.shape[1]
    # The background counts as already there when the recording starts.
    loudness = pad(torch.cat([floor[:, :1].expand(-1, 3, -1) / 2, loudness], 1), (0, 0, 0, ages + 2))
    rise = (loudness[:, 2:] - loudness[:, :-2]).clamp(min=0)
    # Row t of `here` is the rise from time frame t - 1 to t + 1. Its neighbours' shares give the time between frames.
    before, here, after = (rise[:, shift : shift + frames] for shift in range(3))
    starts = (here > before) & (here >= after) & (here > _CLEAR * floor) & inside(lengths, frames)[..., None]
    piece, sound, time = starts.mT.nonzero().T
    before, here, after = (part[piece, time, sound] for part in (before, here, after))
    total = before + here + after
    onset_s = (time.double() + _SHIFT + (after - before) / total) * dictionary.hop_s
    strength = relative_volume(piece, onset_s, here * dictionary.emphasis[sound] ** dictionary.compression)

    line = loudness[piece[:, None], time[:, None] + 3 + torch.arange(ages, device=time.device), sound[:, None]]
    held = (line >= _HELD * here[:, None] * dictionary.to_come[sound]).cumprod(1).sum(1)
    whole = dictionary.seconds[sound]
    length_s = torch.where(held < dictionary.lengths[sound], held.double() * dictionary.hop_s, whole).minimum(whole)
    return SoundEvents(piece, sound, onset_s, length_s, (total / 2) ** (1 / dictionary.compression), strength)


def end_at_repeats(events: SoundEvents) -> SoundEvents:
    """Events as `read_events` orders them, each ended by the next of its sound: magnitudes cannot tell them apart."""
    gap_s = events.onset_s.diff().where((events.sound.diff() == 0) & (events.piece.diff() == 0), torch.inf)
    return events._replace(length_s=torch.cat([events.length_s[:-1].minimum(gap_s), events.length_s[-1:]]))


def relative_volume(piece: Tensor, onset_s: Tensor, volume: Tensor) -> Tensor:
    """Each volume over that of its piece's loud events within a few seconds, so that a soft passage keeps its notes."""
    if len(volume) == 0:
        return volume
    second = onset_s.long().clamp(min=0)
    pieces, seconds = int(piece.max()) + 1, int(second.max()) + 1
    volume = volume / volume.new_zeros(pieces).scatter_reduce_(0, piece, volume, "amax")[piece]
    moments = volume.new_zeros(2, pieces, seconds)
    moments.view(2, -1).index_add_(1, piece * seconds + second, torch.stack([volume**3, volume**2]))
    window = torch.hann_window(2 * _AROUND_S + 1, periodic=False, dtype=volume.dtype, device=volume.device)
    nearby = conv1d(moments.view(-1, 1, seconds), window[None, None], padding=_AROUND_S).view_as(moments)
    (cubes, squares), totals = nearby[:, piece, second], moments.sum(2)[:, piece]
    return volume / (cubes / squares.clamp(min=1e-30)).maximum(0.05 * totals[0] / totals[1])


def _loudness(blocks: Iterable[Blocks], lengths: Tensor, dictionary: Dictionary) -> tuple[Tensor, Tensor]:
    """How loud each sound is [B, T, S], and the background in its bands.

    Each active frame counts by the loudest that is still to come in its sound. Along one diagonal that never rises,
    whatever the sound's shape, and it matters little which of two similar frames the solver chose.
    """
    # The blocks' margins go to one further frame, which is dropped.
    loudness, floor = dictionary.spectra.new_zeros(2, len(lengths), int(lengths.max()) + 1, len(dictionary.lengths))
    for block in blocks:
        place, sums = (block.pieces[:, None], block.frames), floor.new_zeros(*block.frames.shape, floor.shape[2])
        loudness[place] = sums.index_add_(2, dictionary.sound, block.activations * dictionary.loudness)
        floor[place] = (block.floor @ dictionary.loudest.T)[:, None]
    return loudness[:, :-1], floor[:, :-1]
