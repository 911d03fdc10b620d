"""The Bayesian PSP: Gibbs sampling of each song's own tables, together with its melody."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm import inference
from mtlm.inference.segments.block_chain import BlockChain
from mtlm.inference.segments.model import Segmentation
from mtlm.language.melody import MelodyTables
from mtlm.systems import Gibbs
from mtlm.systems.singing.problem import MelodyProblem

MOST_KEPT_SWEEPS = 200


class SongState(NamedTuple):
    """Where the chains stand. Every tensor leads with the chains of all songs."""

    tables: MelodyTables
    melody: Segmentation
    """Drawn given `tables`."""
    totals: list[Tensor]
    """The counts of all melodies before it, summed."""


class SongSampler:
    """Each row of a song's tables is drawn from `Dirichlet(concentration * pretrained row)`.

    Args:
        problem: the pretrained tables and the evidence, with a row for each chain and no `successions`.
        concentration: the paper's alpha.
        markov: false for a mixture, whose bars all draw their patterns from one row.
    """

    def __init__(self, problem: MelodyProblem, concentration: float, markov: bool = True) -> None:
        self.problem, self.chain, self.markov = problem, BlockChain(problem.events), markov
        self.priors = [
            inference.Dirichlet(concentration * table.exp()) for table in problem.tables if table is not None
        ]

    def start(self) -> SongState:
        melody, _ = self.chain.sample(self.problem.weights())
        return SongState(self.problem.tables, melody, [torch.zeros_like(prior.concentration) for prior in self.priors])

    def sweep(self, state: SongState) -> tuple[SongState, Tensor]:
        """Draw the tables and then the melody. The score is log P(f0 | tables)."""
        counts = self._count(state.melody)
        tables = self._tables(counts, draw=True)
        melody, score = self.chain.sample(self.problem._replace(tables=tables).weights())
        return SongState(
            tables, melody, [total + count for total, count in zip(state.totals, counts, strict=True)]
        ), score

    @torch.no_grad()
    def run(self, method: Gibbs, average: bool, progress: bool) -> tuple[MelodyTables, Segmentation]:
        """Each song's tables [B, ...], and its melodies [draws, B, T] from the later half of the sweeps.

        The problem holds `method.chains` copies of each song, side by side. The tables are the posterior mean with
        `average`, and otherwise the draw under which the f0 is most probable.
        """
        kept: deque[Segmentation] = deque(maxlen=min(-(-method.sweeps // 2), MOST_KEPT_SWEEPS))

        def sweep(state: SongState) -> tuple[SongState, Tensor]:
            state, score = self.sweep(state)
            kept.append(state.melody)
            return state, score

        with torch.inference_mode():
            result = inference.gibbs(sweep, self.start(), method.sweeps, progress=progress)
        winner = result.trace.amax(0).view(-1, method.chains).argmax(-1)
        winner += torch.arange(len(winner), device=winner.device) * method.chains
        tables = result.best_of_chain.tables
        if average:
            means = [total.unflatten(0, (-1, method.chains)).mean(1) / method.sweeps for total in result.last.totals]
            tables = self._tables([mean.repeat_interleave(method.chains, 0) for mean in means], draw=False)
        parts = (torch.stack(part).unflatten(1, (-1, method.chains)) for part in zip(*kept, strict=True))
        draws = Segmentation._make(part.transpose(1, 2).flatten(0, 1) for part in parts)
        return MelodyTables(*(table[winner] for table in tables if table is not None)), draws

    def _tables(self, counts: list[Tensor], draw: bool) -> MelodyTables:
        posteriors = [prior.posterior(count) for prior, count in zip(self.priors, counts, strict=True)]
        tables = MelodyTables(*(each.sample_log() if draw else each.log_mean for each in posteriors))
        if self.markov:
            return tables
        return tables._replace(pattern_transitions=tables.first_pattern[:, None].expand_as(tables.pattern_transitions))

    def _count(self, melody: Segmentation) -> list[Tensor]:
        """How often `melody` uses each entry of each table."""
        prior, starts, pattern = self.problem.tables, melody.starts, melody.regime
        _, patterns, width, symbols = prior.pitches.shape
        tatum, periods = torch.arange(starts.shape[1], device=starts.device), self.problem.events.periods[:, None]

        def count(table: Tensor, cell: Tensor, used: Tensor) -> Tensor:
            counts = table.new_zeros(len(table), table[0].numel())
            return counts.scatter_add_(1, cell.where(used, 0), used.to(table.dtype)).view(table.shape)

        # Every bar has an onset, so the event at its last tatum has its pattern.
        closing = (tatum % periods == periods - 1) & (pattern >= 0)
        first, before = tatum < periods, pattern.gather(1, (tatum - periods).clamp_min(0))
        row, symbol = pattern * width + tatum % periods, self.problem.symbols.gather(1, melody.label.clamp_min(0))
        return [
            count(prior.first_pattern, pattern, closing & first if self.markov else closing),
            count(prior.pattern_transitions, before * patterns + pattern, closing & ~first),
            count(prior.first_onset, row, starts & (tatum == 0)),
            count(prior.durations, row * width + melody.durations - 1, starts),
            count(prior.pitches, row * symbols + symbol, starts),
        ]
