"""The key of each bar of a melody."""

import torch
from torch import Tensor

from mtlm.inference import viterbi

_CENTRE = 66
"""A melody relative to its key is put in the octave whose mean pitch is nearest to this."""

# Melodies favour the pentatonic degrees, in major and in the relative minor alike.
_DEGREES = (15, 2, 15, 2, 15, 7, 2, 15, 2, 15, 2, 8)


def local_keys(pitch_classes: Tensor, change_cost: float = 12.0) -> Tensor:
    """The most probable key signature of each bar, as the pitch class of its major tonic.

    Args:
        pitch_classes: [..., bars, 12], for how many tatums each pitch class sounds; 0 is C.
        change_cost: what a modulation costs, in nats.

    Returns:
        [..., bars], from 0 to 11.
    """
    classes = torch.arange(12, device=pitch_classes.device)
    profiles = (pitch_classes.new_tensor(_DEGREES) / sum(_DEGREES)).log()[(classes[:, None] - classes) % 12]
    changes = (classes[:, None] != classes).to(profiles.dtype) * -change_cost
    return viterbi(profiles.new_zeros(12), changes, pitch_classes @ profiles, check=False).path


def key_shifts(pitch: Tensor, bar: Tensor, weight: Tensor, bars: int) -> Tensor:
    """The semitones [bars] to subtract in each bar to bring a melody to C major or A minor, in a middle octave.

    Args:
        pitch, bar: [N] integers, the MIDI number and the bar of each note or frame.
        weight: [N], its length in tatums.
        bars: the number of bars.
    """
    classes = weight.new_zeros(bars * 12).index_add_(0, bar * 12 + pitch % 12, weight).view(bars, 12)
    keys = local_keys(classes)
    home = weight.new_zeros(12).index_add_(0, keys, classes.sum(-1)).argmax()
    shifts = home + (keys - home + 6) % 12 - 6
    mean = ((pitch - shifts[bar]) * weight).sum() / weight.sum()
    return shifts + 12 * ((mean - _CENTRE) / 12).round().long()
