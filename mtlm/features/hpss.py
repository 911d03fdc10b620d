"""Harmonic-percussive separation of a magnitude spectrogram by median filters."""

import torch
from torch import Tensor, nn

from mtlm.errors import InputError
from mtlm.features.median import sliding_median

__all__ = ["HarmonicPercussive"]


class HarmonicPercussive(nn.Module):
    """Splits a spectrogram into what is steady in time and what is smooth in frequency, as `librosa.decompose.hpss`.

    Args:
        frames: the length of the median along time, which keeps the harmonic part.
        bins: the length of the median along frequency, which keeps the percussive part.

    Example:
        >>> steady = torch.zeros(5, 7).index_fill(0, torch.tensor(2), 1)
        >>> [float(part.sum()) for part in HarmonicPercussive(3, 3)(steady)]
        [7.0, 0.0]
    """

    def __init__(self, frames: int = 50, bins: int = 40) -> None:
        super().__init__()
        if min(frames, bins) < 1:
            raise InputError(f"the medians need at least 1 frame and 1 bin, not {frames} and {bins}")
        self.frames = frames
        self.bins = bins

    def forward(self, magnitude: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The harmonic and percussive parts of `magnitude` [..., bins, frames], which add up to it.

        Frames past `lengths` [...] do not touch the others. Gradients pass through the magnitude and take the Wiener
        mask as fixed.
        """
        frames = magnitude.shape[-1]
        mirrored = magnitude.detach()
        if lengths is not None:
            # Each piece is mirrored at its own end, as the median does at the tensor's.
            period = 2 * lengths[..., None, None]
            phase = torch.arange(frames + self.frames // 2, device=magnitude.device) % period
            source = phase.minimum(period - 1 - phase)
            mirrored = mirrored.gather(-1, source.expand(*magnitude.shape[:-1], -1))

        # With H the median along time and P that along frequency, the mask is H^2 / (H^2 + P^2) = 1 / (1 + (P / H)^2).
        ratio = sliding_median(magnitude, self.bins, -2)
        ratio.div_(sliding_median(mirrored, self.frames, -1)[..., :frames])
        mask = ratio.square_().add_(1).reciprocal_()
        # Where both medians are zero the ratio is NaN, and the bin is shared equally.
        harmonic = magnitude * torch.nan_to_num_(mask, nan=0.5)
        return harmonic, magnitude - harmonic
