"""What a factorisation knows about each piano roll: the best one, and a sampler's draws."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.language.chords import ChordTables
from mtlm.systems import Posterior
from mtlm.systems.multipitch.paper.evidence import HarmonicEvidence


class RollDraws(NamedTuple):
    """What a Gibbs run of B pieces leaves."""

    rolls: Tensor
    """[N, chains, B, T, 84]: the rolls of evenly spaced sweeps."""
    counted: Tensor
    """[B]: how many of the N come before each piece's stop. The first half of those are not used."""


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
        self._best, self.tables, self._draws, self.diagnostics = best, tables, draws, diagnostics or {}

    @property
    def mode(self) -> Tensor:
        """The most likely sample, or the last update's roll."""
        return self._best

    @cached_property
    def marginals(self) -> Tensor:
        """[B, T, 84]: the share of the draws in which each pitch sounds."""
        if self._draws is None:
            raise self._lacks("marginals")
        rolls, counted = self._draws
        sweep = torch.arange(len(rolls), device=rolls.device)[:, None]
        used = ((sweep >= counted // 2) & (sweep < counted))[..., None, None]
        total = torch.zeros_like(self._best, dtype=self.evidence.spectrogram.dtype)
        for chains, counts in zip(rolls, used, strict=True):
            total += chains.sum(0) * counts
        return total / (used.sum(0) * rolls.shape[1])

    def _draw(self, count: int) -> Tensor:
        if self._draws is None:
            raise self._lacks("draws")
        rolls, counted = self._draws
        chains, first, pieces = rolls.shape[1], counted // 2, torch.arange(len(counted), device=rolls.device)
        # One shuffle for each piece, so that a draw repeats only once all have been used.
        place, size = torch.arange(len(rolls) * chains, device=rolls.device)[:, None], (counted - first) * chains
        order = (torch.rand(len(place), len(pieces), device=rolls.device) + (place >= size)).argsort(0)
        chosen = order.gather(0, torch.arange(count, device=rolls.device)[:, None] % size)
        return rolls[first + chosen // chains, chosen % chains, pieces]
