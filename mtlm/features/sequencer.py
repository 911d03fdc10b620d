"""The sequencer's magnitude spectrogram: single bins at low frequencies, then 36 bands an octave."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import inside

__all__ = ["BandSpectrogram"]

_PER_OCTAVE = 36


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
        self.window, self.hop = window, hop
        self._taper = torch.hann_window(window, dtype=like.dtype, device=like.device) * 4 / window
        bins, knee = torch.arange(window // 2 + 1, dtype=torch.float64), _PER_OCTAVE / math.log(2)
        band = torch.where(bins < knee, bins, knee + _PER_OCTAVE * torch.log2(bins / knee)).long()
        self._band, self._white = band.to(like.device), band.bincount().sqrt().to(like)

    def frames(self, samples: Tensor) -> int:
        """How many frames the samples [..., N] have."""
        return samples.shape[-1] // self.hop + 1

    def __call__(self, samples: Tensor, start: int = 0, stop: int | None = None) -> Tensor:
        """Magnitudes [..., stop - start, B] of those frames. The samples [..., N] are zero beyond their ends."""
        stop = self.frames(samples) if stop is None else stop
        first, last = start * self.hop - self.window // 2, (stop - 1) * self.hop + self.window // 2
        part = pad(samples[..., max(0, first) : last], (max(0, -first), max(0, last - samples.shape[-1])))
        spectrum = torch.fft.rfft(part.unfold(-1, self.window, self.hop) * self._taper)
        power = spectrum.real.square() + spectrum.imag.square()
        return power.new_zeros(*power.shape[:-1], len(self._white)).index_add_(-1, self._band, power).sqrt()

    def floor(self, magnitudes: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The steady, broad background [..., B] under the first `lengths` [...] rows of `magnitudes` [..., T, B]."""
        if lengths is not None:
            magnitudes = magnitudes.where(inside(lengths, magnitudes.shape[-2])[..., None], torch.nan)
        # It is what is low over both time and frequency.
        quiet = magnitudes.nanquantile(0.2, dim=-2, keepdim=True) / self._white
        around = pad(quiet, (15, 15), mode="replicate").squeeze(-2).unfold(-1, 31, 1)
        return 1.3 * around.quantile(0.3, dim=-1) * self._white
