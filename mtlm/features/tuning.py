"""How far a recording's tuning lies from A440, estimated from the peaks of its spectra.

Shapes: B recordings, W windows from each.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import pad_ragged
from mtlm.music import Audio, Contour

__all__ = ["estimate_tuning"]

# All were set by hand.
_WINDOW_S = 0.256
_MOST_WINDOWS = 240
_BAND_HZ = (150.0, 1400.0)
"""Lower peaks are too coarse. Higher ones are mostly upper partials, which lie off the tempered scale."""
_SINGER_SEMITONES = 1.0
"""A peak that is this near to a harmonic of a singer's f0 may be the singer's."""


def estimate_tuning(audio: Audio, *, without: Contour | None = None) -> Tensor:
    """Cents above A440 [], from -50 to 50: the circular mean of how far the spectral peaks lie from a semitone.

    A long recording is sampled evenly, so the cost has a bound. Silence gives 0. With the f0 of a singer as `without`,
    it is the tuning of the rest: the band.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * 2 ** (20 / 1200) * torch.arange(8000) / 8000)
        >>> round(float(estimate_tuning(Audio(tone, 8000))), -1)
        20.0
    """
    return estimate_tunings([audio.samples], audio.sample_rate, () if without is None else [without])[0]


def estimate_tunings(recordings: Sequence[Tensor], sample_rate: int, singers: Sequence[Contour] = ()) -> Tensor:
    """`estimate_tuning` [B] of B recordings' samples, of any lengths and one rate, without their `singers` if given."""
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
    peak_hz = peak_bin * sample_rate / size
    angle = 2 * math.pi * 12 * torch.log2(peak_hz / 440)
    weight = peak.exp() * ((peak > below) & (peak > above))
    if singers:
        rows = [
            _sung_hz(singer, len(samples), size, sample_rate)
            for singer, samples in zip(singers, recordings, strict=True)
        ]
        weight = weight * ~_is_harmonic(peak_hz, pad_ragged(rows)[0].to(peak_hz))
    mean_angle = torch.atan2((weight * angle.sin()).sum((1, 2)), (weight * angle.cos()).sum((1, 2)))
    return 100 / (2 * math.pi) * mean_angle


def _windows(samples: Tensor, size: int) -> Tensor:
    """[W, size]: at least one window, overlapping by half at most, and not many more than `_MOST_WINDOWS`."""
    if len(samples) < size:
        samples = pad(samples, (0, size - len(samples)))
    return samples.unfold(0, size, _hop(len(samples), size))


def _hop(length: int, size: int) -> int:
    return max(size // 2, length // _MOST_WINDOWS)


def _sung_hz(singer: Contour, length: int, size: int, sample_rate: int) -> Tensor:
    """[W, 3]: the f0 early, midway and late in each of the `_windows` of so many samples; 0 where it is unvoiced."""
    starts = torch.arange(0, max(length - size, 0) + 1, _hop(length, size)).to(singer.time_s)
    time_s = (starts[:, None] + size * starts.new_tensor([0.25, 0.5, 0.75])) / sample_rate
    return singer.hz[torch.bucketize(time_s, singer.time_s).clamp_max(len(singer.hz) - 1)]


def _is_harmonic(peak_hz: Tensor, f0_hz: Tensor) -> Tensor:
    """[B, W, bins]: whether each of `peak_hz` [B, W, bins] is near a harmonic of any of `f0_hz` [B, W, 3]."""
    ratio = peak_hz.unsqueeze(-1) / f0_hz.unsqueeze(-2)  # infinite where unvoiced, and then near nothing
    semitones = 12 * torch.log2(ratio / ratio.round().clamp_min(1))
    return (semitones.abs() < _SINGER_SEMITONES).any(-1)
