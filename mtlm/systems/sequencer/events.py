"""Onset detection on the activations of library frames: which sound starts when, for how long and how loud.

Shapes: B recordings of up to T frames, S library sounds of up to L frames, E events in all recordings.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from mtlm.inference.ragged import inside
from mtlm.systems.sequencer.dictionary import Dictionary
from mtlm.systems.sequencer.mode import Blocks

# These numbers were set by hand.
_MIN_RISE = 0.35
"""The least rise in loudness at an onset, as a share of the background in the sound's bands."""
_ONSET_SHIFT = -0.65
"""The frames from the centroid of a rise to its onset."""
_HELD_SHARE = 0.3
"""A sound has ended when its loudness falls under this share of what its onset predicts."""
_CONTEXT_S = 4
"""An event's volume is compared with those of the events within this many seconds."""
_MIN_CONTEXT_VOLUME = 0.05
"""The least volume to compare with, as a share of the whole piece's, so that noise in a pause gives no notes."""

_LEAD_FRAMES = 3
"""The frames put before a recording, so that a rise into its first frame has both of its neighbours."""


class SoundEvents(NamedTuple):
    """Plays of library sounds in a batch of recordings. Every field is [E].

    Attributes:
        piece: the recording's place in the batch.
        sound: the index in the library.
        onset_s, length_s: when it starts, and for how long it is held.
        volume: the factor on the dictionary's sound.
        strength: the measure that a method compares with its threshold.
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


def read_events(blocks: Iterable[Blocks], lengths: Tensor, gain: Tensor, dictionary: Dictionary) -> SoundEvents:
    """An event wherever a sound's loudness rises out of the background, with its `relative_volume` as strength.

    The recordings have `lengths` [B] frames, and `gain` is that of `SequencerEvidence`. The volumes are as recorded,
    and the strengths as under the gain. The events come in order of piece, sound and time.
    """
    loudness, floor = _loudness(blocks, lengths, dictionary)  # each [B, T, S]
    frames = floor.shape[1]
    longest = dictionary.remaining_peak.shape[1]

    # The background counts as already there when the recording starts. Silence follows its end.
    lead = floor[:, :1].expand(-1, _LEAD_FRAMES, -1) / 2
    loudness = pad(torch.cat([lead, loudness], 1), (0, 0, 0, longest + 2))

    # here[t] = max(0, loudness[t] - loudness[t - 2]); `before` and `after` are the same at t - 1 and t + 1.
    rise = (loudness[:, 2:] - loudness[:, :-2]).clamp(min=0)
    before, here, after = (rise[:, shift : shift + frames] for shift in range(3))  # each [B, T, S]
    is_onset = (here > before) & (here >= after) & (here > _MIN_RISE * floor) & inside(lengths, frames)[..., None]
    piece, sound, frame = is_onset.mT.nonzero().T  # each [E]

    # The centroid of the three rises places the onset between frames. Their sum counts each step twice.
    before, here, after = (part[piece, frame, sound] for part in (before, here, after))  # each [E]
    total = before + here + after
    onset_s = (frame.double() + _ONSET_SHIFT + (after - before) / total) * dictionary.hop_s
    volume = (total / 2) ** (1 / dictionary.compression) / gain_at(gain, piece, onset_s, dictionary)
    strength = relative_volume(piece, onset_s, here * dictionary.emphasis[sound] ** dictionary.compression)

    # A sound is held for as long as its loudness keeps up with the decay of the library's sound.
    later_frames = frame[:, None] + _LEAD_FRAMES + torch.arange(longest, device=frame.device)  # [E, L]
    decay = loudness[piece[:, None], later_frames, sound[:, None]]  # [E, L]
    keeps_up = decay >= _HELD_SHARE * here[:, None] * dictionary.remaining_peak[sound]
    held_frames = keeps_up.cumprod(1).sum(1)  # [E]
    is_cut_short = held_frames < dictionary.lengths[sound]
    whole_s = dictionary.seconds[sound]
    length_s = torch.where(is_cut_short, held_frames.double() * dictionary.hop_s, whole_s).minimum(whole_s)
    return SoundEvents(piece, sound, onset_s, length_s, volume, strength)


def end_at_repeats(events: SoundEvents) -> SoundEvents:
    """Events as `read_events` orders them, each ended by the next of its sound: magnitudes cannot tell them apart."""
    is_repeated = (events.sound.diff() == 0) & (events.piece.diff() == 0)  # [E - 1]
    gap_s = events.onset_s.diff().where(is_repeated, torch.inf)
    length_s = torch.cat([events.length_s[:-1].minimum(gap_s), events.length_s[-1:]])
    return events._replace(length_s=length_s)


def gain_at(gain: Tensor, piece: Tensor, onset_s: Tensor, dictionary: Dictionary) -> Tensor:
    """[E]: `SequencerEvidence.gain` [B, rows] in the first frame after each onset [E]."""
    row = (onset_s / dictionary.hop_s).ceil().long() + 1
    return gain[piece, row.clamp(0, gain.shape[1] - 1)]


def relative_volume(piece: Tensor, onset_s: Tensor, volume: Tensor) -> Tensor:
    """Each volume over that of its piece's loud events within a few seconds, so that a soft passage keeps its notes.

    The volume of the loud events is sum(w v^3) / sum(w v^2), where w is a Hann window in time. All tensors are [E].
    """
    if len(volume) == 0:
        return volume
    second = onset_s.long().clamp(min=0)
    pieces = int(piece.max()) + 1
    seconds = int(second.max()) + 1
    loudest = volume.new_zeros(pieces).scatter_reduce_(0, piece, volume, "amax")  # [B]
    volume = volume / loudest[piece]

    # The sums of v^3 and of v^2 in each second, and then under the window.
    moments = volume.new_zeros(2, pieces, seconds)
    moments.view(2, -1).index_add_(1, piece * seconds + second, torch.stack([volume**3, volume**2]))
    window = torch.hann_window(2 * _CONTEXT_S + 1, periodic=False, dtype=volume.dtype, device=volume.device)
    nearby = conv1d(moments.view(-1, 1, seconds), window[None, None], padding=_CONTEXT_S).view_as(moments)

    cubes, squares = nearby[:, piece, second]
    piece_cubes, piece_squares = moments.sum(2)[:, piece]
    loud_volume = cubes / squares.clamp(min=1e-30)
    return volume / loud_volume.maximum(_MIN_CONTEXT_VOLUME * piece_cubes / piece_squares)


def _loudness(blocks: Iterable[Blocks], lengths: Tensor, dictionary: Dictionary) -> tuple[Tensor, Tensor]:
    """The loudness [B, T, S] of each sound, and the background [B, T, S] in its bands.

    A sound's loudness is the sum of its frames' activations, each weighted by the loudest frame from there on. So it
    never rises during one note, and it matters little which of two similar frames the solver chose.
    """
    # The blocks' margins have the frame index -1. They go to one further frame, which is dropped.
    loudness, floor = dictionary.spectra.new_zeros(2, len(lengths), int(lengths.max()) + 1, len(dictionary.lengths))
    for block in blocks:
        place = (block.pieces[:, None], block.frames)
        by_sound = floor.new_zeros(*block.frames.shape, floor.shape[2])
        loudness[place] = by_sound.index_add_(2, dictionary.sound, block.activations * dictionary.loudness)
        floor[place] = (block.floor @ dictionary.loudest.T)[:, None]
    return loudness[:, :-1], floor[:, :-1]
