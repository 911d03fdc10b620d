"""The chord HMM's tied Beta-Bernoulli emissions.

A pitch is on with a probability pi [2, 12] that depends only on the chord's quality (major or minor) and on the pitch's
interval above the root. T is the number of frames.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from mtlm import inference
from mtlm.language.base import frozen
from mtlm.language.chords.vocabulary import by_chord
from mtlm.saveable import upgrades


class Tones(nn.Module):
    """A Beta distribution over each pi, by quality and interval, that starts from the concentrations `prior`.

    Attributes:
        log_growth: [2, 2, 12], the logarithm of each concentration over its prior: of on, and then of off.
    """

    def __init__(self, prior: tuple[float, float]) -> None:
        super().__init__()
        self.prior = prior
        self.log_growth = frozen(torch.zeros(2, 2, 12))
        upgrades(self, _from_counts)

    @property
    def on(self) -> Tensor:
        """The counts [2, 12] of pitches that sounded."""
        return self.prior[0] * self.log_growth[0].expm1()

    @property
    def off(self) -> Tensor:
        """The counts [2, 12] of pitches that did not."""
        return self.prior[1] * self.log_growth[1].expm1()

    @property
    def probability(self) -> Tensor:
        """The posterior mean of pi, [2, 12]: major in row 0 and minor in row 1, from the root upwards."""
        return self.tables()[0].exp()

    @torch.no_grad()
    def learn(self, on: Tensor, off: Tensor) -> None:
        """Add counts [2, 12]."""
        self.log_growth.copy_(_growth(self.prior, self.on + on, self.off + off))

    def tables(self, counts: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """`log pi` and `log(1 - pi)` [..., 2, 12]: the mean, or a draw given further `counts` of on and off."""
        # The logarithms of the Beta's two concentrations.
        log_on = self.log_growth[0] + math.log(self.prior[0])
        log_off = self.log_growth[1] + math.log(self.prior[1])
        if counts is None:
            return logsigmoid(log_on - log_off), logsigmoid(log_off - log_on)
        return inference.Beta(log_on.exp(), log_off.exp()).posterior(*counts).sample_log()


def log_emissions(log_on: Tensor, log_off: Tensor, on: Tensor, off: Tensor) -> Tensor:
    """Each chord's log-likelihood [..., T, 24] of counts `on` and `off` [..., T, 12] by pitch class."""
    return on @ by_chord(log_on).mT + off @ by_chord(log_off).mT


def _growth(prior: tuple[float, float], on: Tensor, off: Tensor) -> Tensor:
    """`Tones.log_growth` [2, 2, 12] for the counts `on` and `off` [2, 12]."""
    return torch.stack((on / prior[0], off / prior[1])).log1p()


def _from_counts(tones: Tones, state: dict[str, Tensor]) -> None:
    """Upgrade a saved state that holds counts, and not their logarithms."""
    if "on" in state:
        state["log_growth"] = _growth(tones.prior, state.pop("on"), state.pop("off"))
