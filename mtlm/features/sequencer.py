"""The sequencer's magnitude spectrogram: single FFT bins at low frequencies, then 36 bands an octave.

Shapes: N samples, T frames, B bands.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import inside

__all__ = ["BandSpectrogram"]

_PER_OCTAVE = 36

# The estimate of the noise floor, set by hand.
_TIME_QUANTILE = 0.2
_BAND_QUANTILE = 0.3
_BAND_RADIUS = 15  # bands to either side
_FLOOR_GAIN = 1.3  # raises those low quantiles towards the noise's mean


class BandSpectrogram:
    """Hann windows of `window` samples, `hop` apart. Frame `t` is centred on sample `t * hop`.

    Args:
        window, hop: in samples.
        like: a tensor with the device and dtype of the audio.

    Example:
        >>> BandSpectrogram(1024, 384, torch.zeros(()))(torch.randn(3, 4000)).shape
        torch.Size([3, 11, 171])
    """

    def __init__(self, window: int, hop: int, like: Tensor) -> None:
        self.window = window
        self.hop = hop
        # A sinusoid of amplitude 1 reads 1.
        self._taper = torch.hann_window(window, dtype=like.dtype, device=like.device) * 4 / window

        # At the knee, a logarithmic band is one bin wide.
        bins = torch.arange(window // 2 + 1, dtype=torch.float64)
        knee = _PER_OCTAVE / math.log(2)
        band = torch.where(bins < knee, bins, knee + _PER_OCTAVE * torch.log2(bins / knee)).long()
        self._band = band.to(like.device)  # of each bin
        self._white = band.bincount().sqrt().to(like)  # [B], the relative magnitude of white noise

    def frames(self, samples: Tensor) -> int:
        """How many frames the samples [..., N] have."""
        return samples.shape[-1] // self.hop + 1

    def __call__(self, samples: Tensor, start: int = 0, stop: int | None = None) -> Tensor:
        """Magnitudes [..., stop - start, B] of those frames. The samples [..., N] are zero beyond their ends."""
        stop = self.frames(samples) if stop is None else stop
        first = start * self.hop - self.window // 2
        last = (stop - 1) * self.hop + self.window // 2
        beyond_ends = (max(0, -first), max(0, last - samples.shape[-1]))
        part = pad(samples[..., max(0, first) : last], beyond_ends)

        spectrum = torch.fft.rfft(part.unfold(-1, self.window, self.hop) * self._taper)
        power = spectrum.real.square() + spectrum.imag.square()  # [..., T, bins]
        band_power = power.new_zeros(*power.shape[:-1], len(self._white)).index_add_(-1, self._band, power)
        return band_power.sqrt()

    def floor(self, magnitudes: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The steady, broad background [..., B] under the first `lengths` [...] rows of `magnitudes` [..., T, B]."""
        if lengths is not None:
            magnitudes = magnitudes.where(inside(lengths, magnitudes.shape[-2])[..., None], torch.nan)

        # A low quantile over time, and then over neighbouring bands, with white noise made flat.
        quiet = magnitudes.nanquantile(_TIME_QUANTILE, dim=-2, keepdim=True) / self._white
        padded = pad(quiet, (_BAND_RADIUS, _BAND_RADIUS), mode="replicate").squeeze(-2)
        around = padded.unfold(-1, 2 * _BAND_RADIUS + 1, 1)
        return _FLOOR_GAIN * around.quantile(_BAND_QUANTILE, dim=-1) * self._white
