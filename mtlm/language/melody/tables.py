"""The log probability tables of a melody model, in the one form that scoring, sampling and transcription take.

Shapes: K patterns, B tatums (sixteenth notes) in a bar, P symbols (pitches, then the rest). The Greek names are those
of Nakamura et al., APSIPA 2018.
"""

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
"""P."""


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
    """[K]: sigma_ini, the first bar's pattern."""
    pattern_transitions: Tensor
    """[K, K]: sigma, from one bar's pattern to the next's."""
    first_onset: Tensor
    """[K, B]: rho_ini, the position of the first event."""
    durations: Tensor
    """[K, B, B]: entry [k, b, d - 1] is the paper's rho[k, b, (b + d) % B], an event at b lasting d tatums."""
    pitches: Tensor
    """[K, B, P]: phi, an event's symbol given its pattern and position."""
    successions: Tensor | None = None
    """[P, P]: a factor on phi from the previous symbol (row) to this one. The product is normalised."""

    def normalisers(self) -> Tensor:
        """[K, B, P]: the log of the sum of `pitches * successions` after each previous symbol."""
        assert self.successions is not None
        peak = finite_max(self.successions)
        factors = (self.successions - peak).exp()  # Each row's largest is 1, so that none overflows.
        sums = self.pitches.exp() @ factors.mT.unsqueeze(-3)
        log_sums = safe_log(sums) + peak.mT.unsqueeze(-3)
        return log_sums.nan_to_num(neginf=0)

    def on_positions(self, positions: Tensor) -> "MelodyTables":
        """The tables of a shorter bar that has only these rising `positions` [L].

        Each position keeps its hazard: the chance of an onset there, given the last onset and none since.
        """
        size = self.durations.shape[-1]
        kept = len(positions)
        if kept == size:
            return self

        # hazard[d] = P(duration = d) / P(duration >= d). The clamp keeps -inf out of the denominator.
        log_tails = self.durations.clamp_min(-1e4).flip(-1).logcumsumexp(-1).flip(-1)
        hazards = self.durations - log_tails  # [K, B, B]

        # Entry [i, d - 1] is the duration in the whole bar, less one, from kept position i to the d-th after it.
        index = torch.arange(kept, device=positions.device)
        next_position = positions[(index[:, None] + index + 1) % kept]
        duration_index = (next_position - positions[:, None] - 1) % size
        hazards = hazards[..., positions[:, None], duration_index]  # [K, L, L]

        # P(duration = d) = hazard[d] * the product over e < d of (1 - hazard[e]).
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
    prior = 1 / counts.shape[-1] if toward is None else toward
    counts = counts + strength * prior
    return counts / counts.sum(-1, keepdim=True)
