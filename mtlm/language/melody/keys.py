"""Key estimation for a melody: Viterbi in an HMM over bars, whose 12 states are the key signatures.

A bar's histogram of pitch classes is scored against a profile of scale degrees, and a change of key has a fixed cost.
"""

import torch
from torch import Tensor

from mtlm.inference import viterbi

# Both set by hand.
_CENTRE = 66
"""A melody relative to its key is put in the octave whose mean pitch is nearest to this MIDI number."""
_DEGREES = (15, 2, 15, 2, 15, 7, 2, 15, 2, 15, 2, 8)
"""The share, in percent, of each semitone above the major tonic. Melodies favour the pentatonic degrees, in major and
in the relative minor alike."""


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
    log_degrees = (pitch_classes.new_tensor(_DEGREES) / sum(_DEGREES)).log()
    profiles = log_degrees[(classes[:, None] - classes) % 12]  # [pitch class, key]
    log_emit = pitch_classes @ profiles  # [..., bars, key]
    log_trans = (classes[:, None] != classes).to(profiles.dtype) * -change_cost
    return viterbi(profiles.new_zeros(12), log_trans, log_emit, lengths, check=False).path


def key_shifts(
    pitch: Tensor, bar: Tensor, weight: Tensor, bars: int, lengths: Tensor | None = None, chords: Tensor | None = None
) -> Tensor:
    """The semitones [..., bars] to subtract in each bar to bring a melody to C major or A minor, in a middle octave.

    Args:
        pitch, bar: [..., N] integers, the MIDI number and the bar of each note or frame.
        weight: [..., N], its length in tatums; 0 in padding.
        bars: the number of bars.
        lengths: [...], the bars of each melody, if they differ.
        chords: [..., bars, 12], the tatums of each bar's chords, shared out among their pitch classes.
    """
    histograms = weight.new_zeros(*pitch.shape[:-1], bars * 12)
    histograms.scatter_add_(-1, bar * 12 + pitch % 12, weight)
    histograms = histograms.unflatten(-1, (bars, 12))
    evidence = histograms
    if chords is not None:
        # Where there are chords, they and the melody have half a say each.
        evidence = (histograms + chords) / (1 + chords.flatten(-2).any(-1)[..., None, None])
    keys = local_keys(evidence, lengths=lengths).clamp_min(0)  # [..., bars]

    # Every bar's shift lies within a tritone of that of the key which lasts longest.
    tatums_in_key = torch.zeros_like(histograms[..., 0, :]).scatter_add_(-1, keys, histograms.sum(-1))
    home = tatums_in_key.argmax(-1, keepdim=True)
    shifts = home + (keys - home + 6) % 12 - 6

    # One number of octaves for the whole melody brings its mean pitch nearest to the centre.
    shifted = pitch - shifts.gather(-1, bar)
    mean = (shifted * weight).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
    octaves = ((mean.nan_to_num(_CENTRE) - _CENTRE) / 12).round().long()
    return shifts + 12 * octaves
