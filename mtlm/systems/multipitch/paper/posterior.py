"""The posterior over binary piano rolls that an NMF leaves: the best roll, and the draws of a Gibbs sampler if one ran.

Shapes: B pieces, T frames, 84 pitches from A0, N kept sweeps.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference import Trace
from mtlm.language.chords import ChordTables
from mtlm.systems import Posterior
from mtlm.systems.multipitch.paper.evidence import HarmonicEvidence


class RollDraws(NamedTuple):
    """The rolls that a Gibbs run of B pieces kept."""

    rolls: Tensor
    """[N, chains, B, T, 84]: the rolls of evenly spaced sweeps."""
    counted: Tensor
    """[B]: how many of the N come before each piece's stop. The first half of those are burn-in."""
    trace: Trace
    """The log-likelihood after every sweep."""


class RollPosterior(Posterior[HarmonicEvidence, Tensor]):
    """A reading is a boolean roll [B, T, 84] from A0 upwards. There is no normaliser, and only `Gibbs` gives draws.

    Attributes:
        tables: the chord tables [B] that go with the mode, if there is a chord model.
        diagnostics: figures [B] about the run.

    Example:
        >>> from mtlm.systems import Gibbs
        >>> from mtlm.systems.multipitch import MaskedNMFTranscriber
        >>> evidence = HarmonicEvidence(torch.tensor([6, 4]), torch.rand(2, 295, 6) / 150)
        >>> posterior = MaskedNMFTranscriber("chord_hmm_supervised")(evidence, Gibbs(sweeps=2))
        >>> posterior.marginals.shape, posterior.sample((3,)).shape
        (torch.Size([2, 6, 84]), torch.Size([3, 2, 6, 84]))
    """

    def __init__(
        self,
        evidence: HarmonicEvidence,
        best: Tensor,
        tables: ChordTables | None = None,
        draws: RollDraws | None = None,
        diagnostics: dict[str, Tensor] | None = None,
    ) -> None:
        super().__init__(evidence)
        self._best = best
        self._draws = draws
        self.tables = tables
        self.diagnostics = diagnostics or {}

    @property
    def mode(self) -> Tensor:
        """[B, T, 84]: the most likely sample, or the last update's roll."""
        return self._best

    @property
    def trace(self) -> Trace:
        return super().trace if self._draws is None else self._draws.trace

    @cached_property
    def marginals(self) -> Tensor:
        """[B, T, 84]: the share of the draws in which each pitch sounds."""
        if self._draws is None:
            raise self._lacks("marginals")
        rolls, counted, _ = self._draws
        sweep = torch.arange(len(rolls), device=rolls.device)[:, None]
        after_burn_in = (sweep >= counted // 2) & (sweep < counted)
        used = after_burn_in[..., None, None]  # [N, B, 1, 1]

        # A sweep at a time, so that the rolls are never all held as numbers.
        total = torch.zeros_like(self._best, dtype=self.evidence.spectrogram.dtype)
        for by_chain, is_used in zip(rolls, used, strict=True):
            total += by_chain.sum(0) * is_used
        return total / (used.sum(0) * rolls.shape[1])

    def _draw(self, count: int) -> Tensor:
        """[count, B, T, 84]: rolls chosen at random from all chains' sweeps after the burn-in."""
        if self._draws is None:
            raise self._lacks("draws")
        rolls, counted, _ = self._draws
        device = rolls.device
        chains = rolls.shape[1]
        first = counted // 2  # [B]
        available = (counted - first) * chains  # [B]
        pieces = torch.arange(len(counted), device=device)

        # One shuffle for each piece, so that a draw repeats only once all have been used. Spare slots sort last.
        slot = torch.arange(len(rolls) * chains, device=device)[:, None]
        sort_keys = torch.rand(len(slot), len(pieces), device=device) + (slot >= available)
        order = sort_keys.argsort(0)  # [N * chains, B]
        chosen = order.gather(0, torch.arange(count, device=device)[:, None] % available)  # [count, B]
        return rolls[first + chosen // chains, chosen % chains, pieces]
