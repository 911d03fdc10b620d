"""The key of each bar of a melody."""

import torch
from torch import Tensor

from mtlm.inference import viterbi

_CENTRE = 66
"""A melody relative to its key is put in the octave whose mean pitch is nearest to this."""

# Melodies favour the pentatonic degrees, in major and in the relative minor alike.
_DEGREES = (15, 2, 15, 2, 15, 7, 2, 15, 2, 15, 2, 8)


def local_keys(pitch_classes: Tensor, change_cost: float = 12.0, lengths: Tensor | None = None) -> Tensor:
    """The most probable key signature of each bar, as the pitch class of its major tonic.

    Args:
        pitch_classes: [..., bars, 12], for how many tatums each pitch class sounds; 0 is C.
        change_cost: what a modulation costs, in nats.
        lengths: [...], the bars of each melody, if they differ.

    Returns:
        [..., bars], from 0 to 11; -1 past a melody's end.

    Example:
        >>> d_major = torch.tensor([[0.0, 1, 3, 0, 3, 0, 3, 1, 0, 3, 0, 2]])
        >>> local_keys(d_major)
        tensor([2])
    """
    classes = torch.arange(12, device=pitch_classes.device)
    profiles = (pitch_classes.new_tensor(_DEGREES) / sum(_DEGREES)).log()[(classes[:, None] - classes) % 12]
    changes = (classes[:, None] != classes).to(profiles.dtype) * -change_cost
    return viterbi(profiles.new_zeros(12), changes, pitch_classes @ profiles, lengths, check=False).path


def key_shifts(pitch: Tensor, bar: Tensor, weight: Tensor, bars: int, lengths: Tensor | None = None) -> Tensor:
    """The semitones [..., bars] to subtract in each bar to bring a melody to C major or A minor, in a middle octave.

    Args:
        pitch, bar: [..., N] integers, the MIDI number and the bar of each note or frame.
        weight: [..., N], its length in tatums; 0 in padding.
        bars: the number of bars.
        lengths: [...], the bars of each melody, if they differ.
    """
    classes = weight.new_zeros(*pitch.shape[:-1], bars * 12).scatter_add_(-1, bar * 12 + pitch % 12, weight)
    classes = classes.unflatten(-1, (bars, 12))
    keys = local_keys(classes, lengths=lengths).clamp_min(0)
    home = torch.zeros_like(classes[..., 0, :]).scatter_add_(-1, keys, classes.sum(-1)).argmax(-1, keepdim=True)
    shifts = home + (keys - home + 6) % 12 - 6
    mean = ((pitch - shifts.gather(-1, bar)) * weight).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
    return shifts + 12 * ((mean.nan_to_num(_CENTRE) - _CENTRE) / 12).round().long()
