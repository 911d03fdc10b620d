"""How far a recording's tuning lies from A440, estimated from the peaks of its spectra.

Shapes: B recordings, W windows from each.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import pad_ragged
from mtlm.music import Audio

__all__ = ["estimate_tuning"]

# All were set by hand.
_WINDOW_S = 0.256
_MOST_WINDOWS = 240
_BAND_HZ = (150.0, 1400.0)
"""Lower peaks are too coarse. Higher ones are mostly upper partials, which lie off the tempered scale."""


def estimate_tuning(audio: Audio) -> Tensor:
    """Cents above A440 [], from -50 to 50: the circular mean of how far the spectral peaks lie from a semitone.

    A long recording is sampled evenly, so the cost has a bound. Silence gives 0.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * 2 ** (20 / 1200) * torch.arange(8000) / 8000)
        >>> round(float(estimate_tuning(Audio(tone, 8000))), -1)
        20.0
    """
    return estimate_tunings([audio.samples], audio.sample_rate)[0]


def estimate_tunings(recordings: Sequence[Tensor], sample_rate: int) -> Tensor:
    """`estimate_tuning` [B] of B recordings' samples, of any lengths and one rate."""
    size = round(_WINDOW_S * sample_rate)
    # The windows that pad a shorter recording are silent, and so have no peaks.
    windows, _ = pad_ragged([_windows(samples, size) for samples in recordings])  # [B, W, size]
    loudest = torch.linalg.vector_norm(windows, math.inf, (1, 2), keepdim=True)
    windows = windows / loudest.clamp(min=1e-20)
    spectra = torch.fft.rfft(windows.mul_(torch.hann_window(size, dtype=windows.dtype, device=windows.device)))

    # A parabola through three log magnitudes places each peak between the bins.
    low, high = (round(hz * _WINDOW_S) for hz in _BAND_HZ)
    log_magnitude = (spectra[..., low:high].abs() + 1e-9).log()
    below, peak, above = log_magnitude.unfold(-1, 3, 1).unbind(-1)  # each [B, W, bins]
    offset = 0.5 * (above - below) / (2 * peak - below - above).clamp(min=1e-6)
    peak_bin = low + 1 + torch.arange(peak.shape[-1], device=peak.device) + offset.clamp(-0.5, 0.5)

    # One turn is a semitone, and each peak weighs in by its magnitude.
    angle = 2 * math.pi * 12 * torch.log2(peak_bin * sample_rate / size / 440)
    weight = peak.exp() * ((peak > below) & (peak > above))
    mean_angle = torch.atan2((weight * angle.sin()).sum((1, 2)), (weight * angle.cos()).sum((1, 2)))
    return 100 / (2 * math.pi) * mean_angle


def _windows(samples: Tensor, size: int) -> Tensor:
    """[W, size]: at least one window, overlapping by half at most, and not many more than `_MOST_WINDOWS`."""
    if len(samples) < size:
        samples = pad(samples, (0, size - len(samples)))
    hop = max(size // 2, len(samples) // _MOST_WINDOWS)
    return samples.unfold(0, size, hop)
