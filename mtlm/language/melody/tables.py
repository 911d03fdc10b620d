"""The one form in which every melody model hands its probabilities to scoring, sampling and transcription."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.semirings import SUM, finite_max, safe_log
from mtlm.music import Meter

TATUMS_PER_QUARTER = 4
LOWEST, HIGHEST = 36, 96
"""The MIDI range of the tables. Symbol `p` is the pitch `LOWEST + p`."""
REST = HIGHEST - LOWEST + 1
"""The last symbol."""
SYMBOLS = REST + 1


class MelodyTables(NamedTuple):
    """Log probabilities for K patterns, B tatums in a bar and P symbols (pitches, then the rest).

    A melody is a sequence of events, each a symbol at a position in the bar that lasts until the next one starts: 1 to
    B tatums. Every bar has one pattern. Batch dimensions may lead, and -inf forbids.

    Example:
        >>> from mtlm.language.melody import SequentialPatterns
        >>> SequentialPatterns(2).tables().on_positions(torch.arange(12)).pitches.shape
        torch.Size([2, 12, 62])
    """

    first_pattern: Tensor
    """[K]: sigma_ini."""
    pattern_transitions: Tensor
    """[K, K]: sigma, from one bar's pattern to the next's."""
    first_onset: Tensor
    """[K, B]: rho_ini."""
    durations: Tensor
    """[K, B, B]: entry [k, b, d - 1] is the paper's rho[k, b, (b + d) % B], an event at b lasting d tatums."""
    pitches: Tensor
    """[K, B, P]: phi."""
    successions: Tensor | None = None
    """[P, P]: a factor on phi from the previous symbol (row) to this one. The product is normalised."""

    def normalisers(self) -> Tensor:
        """[K, B, P]: the log of the sum of `pitches * successions` after each previous symbol."""
        assert self.successions is not None
        peak = finite_max(self.successions)
        sums = safe_log(self.pitches.exp() @ (self.successions - peak).exp().mT.unsqueeze(-3)) + peak.mT.unsqueeze(-3)
        return sums.nan_to_num(neginf=0)

    def on_positions(self, positions: Tensor) -> "MelodyTables":
        """The tables of a shorter bar that has only these rising `positions` [L].

        Each position keeps its hazard: the chance of an onset there, given the last onset and none since.
        """
        size, kept = self.durations.shape[-1], len(positions)
        if kept == size:
            return self
        finite = self.durations.clamp_min(-1e4)
        hazards = self.durations - finite.flip(-1).logcumsumexp(-1).flip(-1)
        order = torch.arange(kept, device=positions.device)
        distance = (positions[(order[:, None] + order + 1) % kept] - positions[:, None] - 1) % size
        hazards = hazards[..., positions[:, None], distance]
        survival = torch.log1p(-hazards[..., :-1].exp().clamp_max(1 - 1e-6)).cumsum(-1)
        return self._replace(
            first_onset=_normalised(self.first_onset[..., positions]),
            durations=_normalised(hazards + pad(survival, (1, 0))),
            pitches=self.pitches[..., positions, :],
        )


def _normalised(log_weights: Tensor) -> Tensor:
    """`log_softmax` that leaves a forbidden row forbidden."""
    return log_weights - SUM.sum(log_weights, -1).nan_to_num(neginf=0).unsqueeze(-1)


def meter_of(tatums: int) -> Meter:
    """The plainest time signature for a bar of so many tatums."""
    unit = math.gcd(tatums, TATUMS_PER_QUARTER)
    return Meter(tatums // unit, 16 // unit)


def smoothed(counts: Tensor, strength: float, toward: Tensor | None = None) -> Tensor:
    """Probabilities from rows of `counts`, each with `strength` pseudo-counts shared out as `toward`, or evenly."""
    counts = counts + strength * (1 / counts.shape[-1] if toward is None else toward)
    return counts / counts.sum(-1, keepdim=True)
