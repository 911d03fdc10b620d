"""The paper's observation model: a magnitude spectrogram is a mix of library frames, plus Gaussian noise."""

import math

import torch
from torch import Tensor, nn

from mtlm.errors import InputError
from mtlm.inference.ragged import inside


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
        self.exponent, self.compression, self.shape, self.rate = exponent, compression, shape, rate

    def weights(self, spectrogram: Tensor, floor: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Relative precisions [..., T, B], given the steady background `floor` [..., B]; 0 past `lengths` [...]."""
        frames, bands = spectrogram.shape[-2:]
        real = spectrogram.new_ones(frames, 1) if lengths is None else inside(lengths, frames)[..., None]

        def mean(values: Tensor) -> Tensor:
            return (values * real).sum((-2, -1), keepdim=True) / (bands * real.sum(-2, keepdim=True))

        nearby = nn.functional.max_pool1d((spectrogram * real).mT, 3, 1, 1).mT
        level = (spectrogram + nearby) / 2 + 2 * floor.unsqueeze(-2) + 0.05 * mean(spectrogram.square()).sqrt() + 1e-9
        return (level / mean(level)) ** -self.exponent * real

    def precision(self, error: Tensor, weights: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The posterior mode [...] of `omega`, given the errors `Y - A F` [..., T, B] and their `weights`."""
        count = error.shape[-1] * (error.shape[-2] if lengths is None else lengths.to(error.dtype))
        return (self.shape - 1 + count / 2) / (self.rate + (weights * error.square()).sum((-2, -1)) / 2)

    def log_likelihood(self, spectrogram: Tensor, mixed: Tensor, precision: Tensor) -> Tensor:
        """The log density [...] of `Y` [..., T, B] given `A F`, where `precision` is `omega * weights`."""
        return ((precision / (2 * math.pi)).log() - precision * (spectrogram - mixed).square()).sum((-2, -1)) / 2

    def sample(self, mixed: Tensor, precision: Tensor) -> Tensor:
        """Draw `Y` [..., T, B] given `A F`, where `precision` is `omega * weights`."""
        return mixed + torch.randn_like(mixed) * precision.rsqrt()
