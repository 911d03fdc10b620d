"""Where the syllables of a singer in a mix start, from a `VoiceFinder`'s output and its spectrogram.

Each peak of the network's onset curve is a candidate. The network has heard generated singers only, and in real ones it
also fires where the voice scoops up to its note. So a logistic regression weighs each candidate by the signs of a new
syllable: a consonant leaves a dip in the voicing, and the vowel after it brings louder harmonics.

Shapes: T frames, 20 ms apart; 288 bins, three to a semitone from A0.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.features.articulation import is_peak

CUE_WEIGHTS = (-1.77, 0.41, -0.25, 0.27, 0.72, -0.2, 1.92)
"""The weights of `syllable_cues` in the log odds of a syllable, from experiments/training/tune_syllables.py."""

# The rest were set by hand.
_PEAK_RADIUS = 2
"""A candidate is the highest of the onset curve within so many frames."""
_LEAST_PEAK = 0.08
_PROBABILITY_FLOOR = 0.002
"""A probability is kept this far from 0 and 1 before its log odds are taken."""
_WIDEST_STEP = 2
"""Semitones. A wider step in pitch counts as this."""
_HARMONICS = 16
_LOWEST_PITCH = 21 - 1 / 3
"""The MIDI number of the spectrogram's first bin."""


def syllable_cues(onset: Tensor, voicing: Tensor, pitch: Tensor, spectrogram: Tensor) -> Tensor:
    """[T, 7]: the cues of a syllable at each candidate, of which the first is 1. Other frames have zeros.

    Args:
        onset, voicing: [T], the network's probabilities that a note starts, and that someone sings.
        pitch: [T], the singer's f0 as MIDI numbers, also where nobody sings.
        spectrogram: [288, T], log magnitudes from short windows.
    """
    voicing_logit = voicing.logit(_PROBABILITY_FLOOR)
    dip = _around(voicing_logit, -5, 0).amin(-1)
    vowel = _around(voicing_logit, 0, 5).amax(-1)
    is_in_phrase = _around(voicing, -12, -3).mean(-1)

    # A step upwards with no break in the voice is more often the end of a scoop than a note.
    step = _around(pitch, 2, 6).median(-1).values - _around(pitch, -6, -2).median(-1).values
    legato_step = step.clamp(-_WIDEST_STEP, _WIDEST_STEP) * _around(voicing, -6, -2).mean(-1)

    rise = _around(_harmonic_rise(spectrogram, pitch), -2, 1).amax(-1)
    cues = [torch.ones_like(onset), onset.logit(_PROBABILITY_FLOOR), dip, vowel, is_in_phrase, legato_step, rise]
    is_candidate = is_peak(onset[None], _PEAK_RADIUS)[0] & (onset > _LEAST_PEAK)
    return torch.stack(cues, -1) * is_candidate[:, None]


def syllable_probability(cues: Tensor) -> Tensor:
    """[T]: the probability that a syllable starts at each frame, from its `syllable_cues` [T, 7]."""
    return (cues @ cues.new_tensor(CUE_WEIGHTS)).sigmoid() * cues[:, 0]


def _around(values: Tensor, first: int, last: int) -> Tensor:
    """[T, last - first + 1]: row t has `values` [T] from frame t + `first` to t + `last`. The ends are repeated."""
    offsets = torch.arange(first, last + 1, device=values.device)
    frames = torch.arange(len(values), device=values.device)[:, None] + offsets
    return values[frames.clamp(0, len(values) - 1)]


def _harmonic_rise(spectrogram: Tensor, pitch: Tensor) -> Tensor:
    """[T]: the mean rise of the harmonics of `pitch` [T], from the frame before to the frame after.

    A harmonic that falls counts as 0, so a new vowel at the same level is a rise too.
    """
    numbers = torch.arange(1, _HARMONICS + 1, device=pitch.device)[:, None]
    semitones = pitch + 12 * numbers.log2() - _LOWEST_PITCH  # [harmonics, T]
    bins = (3 * semitones).round().long().clamp(0, len(spectrogram) - 1)

    padded = pad(spectrogram, (1, 1), mode="replicate")
    rises = padded[:, 2:].gather(0, bins) - padded[:, :-2].gather(0, bins)
    return rises.relu().mean(0)
