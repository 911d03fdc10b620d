"""Albrecht and Šmídl's observation model: a magnitude spectrogram is a mix of library frames, plus Gaussian noise.

Shapes: T time frames, B frequency bands, N library frames.
"""

import math

import torch
from torch import Tensor, nn

from mtlm.errors import InputError
from mtlm.inference.ragged import inside

# What is added to a magnitude before it sets the noise's variance. Both were set by hand.
_BACKGROUND_WEIGHT = 2
"""The factor on the steady background."""
_RMS_WEIGHT = 0.05
"""The factor on the RMS of the whole spectrogram."""


class FrameMixture(nn.Module):
    """`Y = A F + E` with `E[t, b] ~ Normal(0, 1 / (omega * weights[t, b]))` and `omega ~ Gamma(shape, rate)`.

    Time leads here, so all three are the transposes of the paper's: Y is [T, B], A is [T, N] and F is [N, B].

    Args:
        exponent: the noise's variance grows as the magnitude to this power, because partials that overlap do not add
            up in magnitude. The paper has 0: one variance for all.
        compression: Y and F are magnitudes to this power. Under 1, a partial that is louder in the recording than
            in the library counts for less. The paper has 1.
        shape, rate: the Gamma prior of the precision `omega`.

    Example:
        >>> noise, mixed, precision = FrameMixture(), torch.rand(2, 5, 8), torch.full((5, 8), 100.0)
        >>> noise.log_likelihood(noise.sample(mixed, precision), mixed, precision).shape
        torch.Size([2])
    """

    def __init__(self, exponent: float = 1.0, compression: float = 0.7, shape: float = 1.0, rate: float = 1e-3) -> None:
        super().__init__()
        if not 0 <= exponent <= 2:
            raise InputError(f"the noise's exponent must lie between 0 and 2, not {exponent}")
        if not 0.25 <= compression <= 2:
            raise InputError(f"the compression must lie between 0.25 and 2, not {compression}")
        if not (1 <= shape < math.inf and 0 < rate < math.inf):
            raise InputError(f"the noise's shape must be at least 1 and its rate positive, not {shape} and {rate}")

        self.exponent = exponent
        self.compression = compression
        self.shape = shape
        self.rate = rate

    def weights(self, spectrogram: Tensor, floor: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Relative precisions [..., T, B]: (local level / mean level)^-exponent, and 0 past `lengths` [...].

        The local level is that of `spectrogram` [..., T, B], raised by the steady background `floor` [..., B].
        """
        frames, bands = spectrogram.shape[-2:]
        is_frame = spectrogram.new_ones(frames, 1) if lengths is None else inside(lengths, frames)[..., None]

        def mean(values: Tensor) -> Tensor:
            return (values * is_frame).sum((-2, -1), keepdim=True) / (bands * is_frame.sum(-2, keepdim=True))

        # Each band's maximum over a frame and its two neighbours.
        nearby = nn.functional.max_pool1d((spectrogram * is_frame).mT, 3, stride=1, padding=1).mT
        rms = mean(spectrogram.square()).sqrt()
        level = (spectrogram + nearby) / 2 + _BACKGROUND_WEIGHT * floor.unsqueeze(-2) + _RMS_WEIGHT * rms + 1e-9
        return (level / mean(level)) ** -self.exponent * is_frame

    def precision(self, error: Tensor, weights: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The posterior mode [...] of `omega`, given the errors `Y - A F` [..., T, B] and their `weights`."""
        frames = error.shape[-2] if lengths is None else lengths.to(error.dtype)
        count = error.shape[-1] * frames
        squared_error = (weights * error.square()).sum((-2, -1))
        # The posterior is Gamma(a, b) with a = shape + count / 2 and b = rate + error / 2. Its mode is (a - 1) / b.
        return (self.shape - 1 + count / 2) / (self.rate + squared_error / 2)

    def log_likelihood(self, spectrogram: Tensor, mixed: Tensor, precision: Tensor) -> Tensor:
        """The log density [...] of `Y` [..., T, B] given `A F`, where `precision` is `omega * weights`."""
        return ((precision / (2 * math.pi)).log() - precision * (spectrogram - mixed).square()).sum((-2, -1)) / 2

    def sample(self, mixed: Tensor, precision: Tensor) -> Tensor:
        """Draw `Y` [..., T, B] given `A F`, where `precision` is `omega * weights`."""
        return mixed + torch.randn_like(mixed) * precision.rsqrt()
