"""The tuning of a recording."""

import math

import torch
from torch import Tensor

from mtlm.music import Audio

__all__ = ["estimate_tuning"]

_WINDOW_S = 0.256
_MOST_WINDOWS = 240
_BAND_HZ = (150.0, 1400.0)
"""Lower peaks are too coarse. Higher ones are mostly upper partials, which lie off the tempered scale."""


def estimate_tuning(audio: Audio) -> Tensor:
    """Cents above A440 [], from -50 to 50: the circular mean of how far the spectral peaks lie from a semitone.

    A long recording is sampled evenly, so the cost has a bound. Silence gives 0.
    """
    size = round(_WINDOW_S * audio.sample_rate)
    samples = audio.samples
    if len(samples) < size:
        samples = torch.nn.functional.pad(samples, (0, size - len(samples)))
    windows = samples.unfold(0, size, max(size // 2, len(samples) // _MOST_WINDOWS))
    windows = windows / windows.abs().max().clamp(min=1e-20)
    spectra = torch.fft.rfft(windows * torch.hann_window(size, dtype=samples.dtype, device=samples.device)).abs()
    low, high = (round(hz * _WINDOW_S) for hz in _BAND_HZ)
    below, peak, above = (spectra[:, low:high] + 1e-9).log().unfold(1, 3, 1).unbind(-1)
    offset = 0.5 * (above - below) / (2 * peak - below - above).clamp(min=1e-6)
    place = low + 1 + torch.arange(peak.shape[1], device=samples.device) + offset.clamp(-0.5, 0.5)
    angle = 2 * math.pi * 12 * torch.log2(place * audio.sample_rate / size / 440)
    weight = peak.exp() * ((peak > below) & (peak > above))
    return 100 / (2 * math.pi) * torch.atan2((weight * angle.sin()).sum(), (weight * angle.cos()).sum())
