"""Gibbs sampling of each song's own melody model together with its melody: the Bayesian PSP of Nakamura et al., 2018.

PSPs are probabilistic sequential patterns, each a distribution over the rhythm and pitches of one bar. A sweep draws

    tables | melody      ~ Dirichlet(concentration * pretrained row + the melody's counts), row by row
    melody | tables, f0  by forward filtering and backward sampling.

Shapes: B songs of up to T tatums; C chains, those of one song side by side; K patterns; W tatums in a bar.
"""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm import inference
from mtlm.inference import Trace
from mtlm.inference.segments.model import Segmentation
from mtlm.language.melody import MelodyTables
from mtlm.systems import Gibbs
from mtlm.systems.singing.problem import MelodyProblem

MOST_KEPT_SWEEPS = 200
"""The most melodies that one chain keeps as draws. Set by hand, to bound the memory."""


class SongState(NamedTuple):
    """The state of all chains. Every tensor leads with B * C."""

    tables: MelodyTables
    melody: Segmentation
    """[B * C, T], drawn given `tables`."""
    totals: list[Tensor]
    """For each table, the counts of all earlier melodies, summed."""


class SongDraws(NamedTuple):
    """What a run on B songs leaves, besides their tables."""

    melodies: Segmentation
    """[draws, B, T]: those of the later half of the sweeps."""
    trace: Trace
    """log P(f0 | tables) after each sweep."""


class SongSampler:
    """The Gibbs sampler. The prior of each row of a song's tables is `Dirichlet(concentration * pretrained row)`.

    Args:
        problem: the pretrained tables and the evidence, with a row for each chain and no `successions`.
        concentration: the paper's alpha.
        markov: false for a mixture, whose bars all draw their patterns from one row.
    """

    def __init__(self, problem: MelodyProblem, concentration: float, markov: bool = True) -> None:
        self.problem = problem
        self.chain = problem.bar_chain()
        self.markov = markov
        pretrained = [table for table in problem.tables if table is not None]
        self.priors = [inference.Dirichlet(concentration * table.exp()) for table in pretrained]

    def start(self) -> SongState:
        """The pretrained tables, and a melody drawn under them."""
        melody, _ = self.chain.sample(self.problem.weights())
        totals = [torch.zeros_like(prior.concentration) for prior in self.priors]
        return SongState(self.problem.tables, melody, totals)

    def sweep(self, state: SongState) -> tuple[SongState, Tensor]:
        """Draw the tables and then the melody. Returns the new state and log P(f0 | tables) [B * C]."""
        counts = self._count(state.melody)
        tables = self._posterior_tables(counts, draw=True)
        melody, log_likelihood = self.chain.sample(self.problem._replace(tables=tables).weights())
        totals = [total + count for total, count in zip(state.totals, counts, strict=True)]
        return SongState(tables, melody, totals), log_likelihood

    @torch.no_grad()
    def run(self, method: Gibbs, average: bool, progress: bool) -> tuple[MelodyTables, SongDraws]:
        """Each song's tables [B, ...], and its draws.

        The problem holds C = `method.chains` copies of each song. The tables are the posterior mean with `average`,
        and otherwise the draw under which the f0 is most probable.
        """
        chains = method.chains
        kept: deque[Segmentation] = deque(maxlen=min(math.ceil(method.sweeps / 2), MOST_KEPT_SWEEPS))

        def sweep_and_keep(state: SongState) -> tuple[SongState, Tensor]:
            state, log_likelihood = self.sweep(state)
            kept.append(state.melody)
            return state, log_likelihood

        with torch.inference_mode():
            result = inference.gibbs(sweep_and_keep, self.start(), method.sweeps, progress=progress)

        best_scores = result.trace.amax(0).view(-1, chains)  # [B, C]
        best_row = best_scores.argmax(-1)
        best_row += torch.arange(len(best_row), device=best_row.device) * chains  # [B], an index into B * C

        tables = result.best_of_chain.tables
        if average:
            # Every chain of a song gets the mean counts over all the song's chains and sweeps.
            means = [total.unflatten(0, (-1, chains)).mean(1) / method.sweeps for total in result.last.totals]
            tables = self._posterior_tables([mean.repeat_interleave(chains, 0) for mean in means], draw=False)

        song_tables = MelodyTables(*(table[best_row] for table in tables if table is not None))
        trace = Trace(result.trace.unflatten(1, (-1, chains)).mT.clone())  # [sweeps, C, B]
        return song_tables, SongDraws(_pool_draws(kept, chains), trace)

    def _posterior_tables(self, counts: list[Tensor], draw: bool) -> MelodyTables:
        """Log tables [B * C, ...] from the Dirichlet posteriors given `counts`: a draw, or else their mean."""
        posteriors = [prior.posterior(count) for prior, count in zip(self.priors, counts, strict=True)]
        tables = MelodyTables(*(each.sample_log() if draw else each.log_mean for each in posteriors))
        if self.markov:
            return tables
        same_rows = tables.first_pattern[:, None].expand_as(tables.pattern_transitions)
        return tables._replace(pattern_transitions=same_rows)

    def _count(self, melody: Segmentation) -> list[Tensor]:
        """How often `melody` [B * C, T] uses each entry of each table, in the tables' order and shapes."""
        tables = self.problem.tables
        _, patterns, width, symbols = tables.pitches.shape
        starts = melody.starts
        pattern = melody.regime
        tatum = torch.arange(starts.shape[1], device=starts.device)
        periods = self.problem.events.periods[:, None]
        position = tatum % periods

        def count(table: Tensor, entry: Tensor, used: Tensor) -> Tensor:
            """A histogram of `entry` [B * C, T], an index into a chain's flattened table, over the `used` tatums."""
            counts = table.new_zeros(len(table), table[0].numel())
            counts.scatter_add_(1, entry.where(used, 0), used.to(table.dtype))
            return counts.view(table.shape)

        # Every bar has an onset, so the event at its last tatum has its pattern.
        ends_bar = (position == periods - 1) & (pattern >= 0)
        in_first_bar = tatum < periods
        previous_pattern = pattern.gather(1, (tatum - periods).clamp_min(0))

        row = pattern * width + position  # an index into K * W
        symbol = self.problem.symbols.gather(1, melody.label.clamp_min(0))
        return [
            count(tables.first_pattern, pattern, ends_bar & in_first_bar if self.markov else ends_bar),
            count(tables.pattern_transitions, previous_pattern * patterns + pattern, ends_bar & ~in_first_bar),
            count(tables.first_onset, row, starts & (tatum == 0)),
            count(tables.durations, row * width + melody.durations - 1, starts),
            count(tables.pitches, row * symbols + symbol, starts),
        ]


def _pool_draws(melodies: Iterable[Segmentation], chains: int) -> Segmentation:
    """[sweeps * C, B, T], from each sweep's melodies [B * C, T]."""
    pooled = []
    for part in zip(*melodies, strict=True):
        by_chain = torch.stack(part).unflatten(1, (-1, chains))  # [sweeps, B, C, T]
        pooled.append(by_chain.transpose(1, 2).flatten(0, 1))
    return Segmentation._make(pooled)
