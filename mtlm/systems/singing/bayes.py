"""The Bayesian PSP: Gibbs sampling of a song's own tables, together with its melody."""

from typing import NamedTuple

import torch
from torch import Tensor

from mtlm import inference
from mtlm.language.melody import MelodyTables
from mtlm.systems import Gibbs
from mtlm.systems.singing.bar_chain import BarChain, BarSample


class SongState(NamedTuple):
    """Where the chains stand. Every tensor leads with the chains of all songs."""

    tables: MelodyTables
    melody: BarSample
    """Drawn given `tables`."""
    totals: list[Tensor]
    """The counts of all melodies before it, summed."""


class SongSampler:
    """Each row of a song's tables is drawn from `Dirichlet(concentration * pretrained row)`.

    Args:
        prior: the pretrained tables.
        chain: the evidence.
        concentration: the paper's alpha.
        markov: false for a mixture, whose bars all draw their patterns from one row.
    """

    def __init__(self, prior: MelodyTables, chain: BarChain, concentration: float, markov: bool = True) -> None:
        self.prior, self.chain, self.markov = prior, chain, markov
        self.dirichlets = [
            inference.Dirichlet(concentration * table.exp()) for table in prior[:-1] if table is not None
        ]

    def start(self) -> SongState:
        tables = [table.expand(len(self.chain.bars), *table.shape) for table in self.prior[:-1] if table is not None]
        return self._draw_melody(MelodyTables(*tables), [torch.zeros_like(table) for table in tables])

    def sweep(self, state: SongState) -> tuple[SongState, Tensor]:
        """Draw the tables and then the melody. The score is log P(f0 | tables)."""
        counts = self._count(state.melody)
        totals = [total + count for total, count in zip(state.totals, counts, strict=True)]
        state = self._draw_melody(self._tables(counts, draw=True), totals)
        return state, state.melody.log_likelihood

    @torch.inference_mode()
    def learn(self, method: Gibbs, average: bool, progress: bool) -> MelodyTables:
        """Each song's tables. The chain's batch holds `method.chains` copies of each song, side by side.

        They are the posterior mean with `average`, and otherwise the draw under which the f0 is most probable.
        """
        result = inference.gibbs(self.sweep, self.start(), method.sweeps, progress=progress)
        if average:
            means = [total.unflatten(0, (-1, method.chains)).mean(1) / method.sweeps for total in result.last.totals]
            tables = self._tables(means, draw=False)
        else:
            winner = result.trace.amax(0).view(-1, method.chains).argmax(-1)
            winner += torch.arange(len(winner), device=winner.device) * method.chains
            tables = MelodyTables(*(table[winner] for table in result.best_of_chain.tables if table is not None))
        return tables._replace(successions=self.prior.successions)

    def _draw_melody(self, tables: MelodyTables, totals: list[Tensor]) -> SongState:
        return SongState(tables, self.chain.sample(tables), totals)

    def _tables(self, counts: list[Tensor], draw: bool) -> MelodyTables:
        posteriors = [prior.posterior(count) for prior, count in zip(self.dirichlets, counts, strict=True)]
        tables = MelodyTables(*(each.sample_log() if draw else each.log_mean for each in posteriors))
        if self.markov:
            return tables
        return tables._replace(pattern_transitions=tables.first_pattern[:, None].expand_as(tables.pattern_transitions))

    def _count(self, melody: BarSample) -> list[Tensor]:
        """How often `melody` uses each entry of each table."""
        patterns, tatums, width = self.prior.pitches.shape
        pattern, in_song = melody.pattern, melody.present[..., 0]

        def count(table: Tensor, cell: Tensor, used: Tensor) -> Tensor:
            counts = table.new_zeros(len(cell), table.numel())
            return counts.scatter_add_(1, cell.flatten(1), used.flatten(1).to(table.dtype)).view(-1, *table.shape)

        row, opening = pattern[..., None] * tatums + melody.position, slice(1 if self.markov else None)
        return [
            count(self.prior.first_pattern, pattern[:, opening], in_song[:, opening]),
            count(self.prior.pattern_transitions, pattern[:, :-1] * patterns + pattern[:, 1:], in_song[:, 1:]),
            count(self.prior.first_onset, row[:, :1, 0], in_song[:, :1]),
            count(self.prior.durations, row * tatums + melody.duration, melody.present),
            count(self.prior.pitches, row * width + melody.symbol, melody.present),
        ]
