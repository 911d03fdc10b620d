"""Tied Beta-Bernoulli emissions: a pitch depends only on the chord's quality and its interval above the root."""

import torch
from torch import Tensor, nn

from mtlm import inference
from mtlm.language.chords.vocabulary import by_chord


class Tones(nn.Module):
    """Counts `on` and `off` [2, 12] by quality and interval, under a Beta prior with the concentrations `prior`."""

    on: Tensor
    off: Tensor

    def __init__(self, prior: tuple[float, float]) -> None:
        super().__init__()
        self.prior = prior
        self.register_buffer("on", torch.zeros(2, 12))
        self.register_buffer("off", torch.zeros(2, 12))

    @property
    def probability(self) -> Tensor:
        """The posterior mean of pi, [2, 12]: major in row 0 and minor in row 1, from the root upwards."""
        return (self.on + self.prior[0]) / (self.on + self.off + sum(self.prior))

    def tables(self, counts: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """`log pi` and `log(1 - pi)` [..., 2, 12]: the mean, or a draw given further `counts` of on and off."""
        if counts is None:
            return self.probability.log(), (-self.probability).log1p()
        return inference.Beta(self.on + self.prior[0], self.off + self.prior[1]).posterior(*counts).sample_log()


def log_emissions(log_on: Tensor, log_off: Tensor, on: Tensor, off: Tensor) -> Tensor:
    """Each chord's log-likelihood [..., T, 24] of counts `on` and `off` [..., T, 12] by pitch class."""
    return on @ by_chord(log_on).mT + off @ by_chord(log_off).mT
