"""Probabilistic sequential patterns (Nakamura et al., APSIPA 2018), learned by EM."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from tqdm.auto import trange

from mtlm.errors import InputError
from mtlm.inference import forward_backward
from mtlm.language.logits import Probabilities, add_tables
from mtlm.language.melody.base import Melodies, MelodyModel
from mtlm.language.melody.events import EventBatch, MelodyEvents
from mtlm.language.melody.tables import SYMBOLS, MelodyTables, smoothed

_PRIOR = 2.0
"""Pseudo-counts in each row, shared out as the corpus does over all patterns. They keep an unused row normalised."""
_FINAL_STEPS = 2
"""The last steps of EM see every melody in every transposition; the earlier, in one drawn at random."""


class _Counts(NamedTuple):
    """Expected counts, shaped as the tables of the same names."""

    first_pattern: Tensor
    pattern_transitions: Tensor
    last_pattern: Tensor
    first_onset: Tensor
    durations: Tensor
    pitches: Tensor


class SequentialPatterns(MelodyModel, kind="sequential_patterns"):
    """K patterns, each a distribution over the rhythm and the pitches of one bar. The defaults are the paper's model.

    Args:
        patterns: K; 1 gives the paper's single PSP.
        markov: a bar's pattern depends on the previous bar's. Otherwise the model is the paper's PSP mixture.
        previous_pitch: a pitch also depends on the one before it, through a factor that all patterns share.
        tatums, rests, key_relative: see `MelodyModel`.

    The attributes named as in `MelodyTables` give probabilities, each from a parameter `NAME_logits`. The buffer
    `last_pattern` [K] is sigma_end.

    Example:
        >>> from mtlm.io import load_model
        >>> tune = load_model("singing", MelodyModel).sample(8)
        >>> SequentialPatterns(3, key_relative=True).fit(tune, iterations=2).durations.shape
        torch.Size([3, 16, 16])
    """

    first_pattern = Probabilities()
    pattern_transitions = Probabilities()
    first_onset = Probabilities()
    durations = Probabilities()
    pitches = Probabilities()
    successions = Probabilities()
    last_pattern: Tensor

    def __init__(
        self,
        patterns: int = 30,
        markov: bool = True,
        previous_pitch: bool = False,
        tatums: int = 16,
        rests: bool = False,
        key_relative: bool = False,
    ) -> None:
        super().__init__(tatums, rests, key_relative)
        if patterns < 1:
            raise InputError(f"patterns must be at least 1, not {patterns}")
        self.patterns, self.markov, self.previous_pitch = patterns, markov, previous_pitch
        add_tables(
            self,
            first_pattern=(patterns,),
            pattern_transitions=(patterns, patterns) if markov else None,
            first_onset=(patterns, tatums),
            durations=(patterns, tatums, tatums),
            pitches=(patterns, tatums, SYMBOLS),
            successions=(SYMBOLS, SYMBOLS) if previous_pitch else None,
        )
        self.register_buffer("last_pattern", torch.full((patterns,), 1 / 16))

    @property
    def conjugate(self) -> bool:
        """Always, because `fit` learns the patterns before the factor of the previous pitch."""
        return True

    def log_tables(self) -> dict[str, Tensor | None]:
        """The log probabilities of each parameter, by the name of its attribute."""
        return SequentialPatterns.tables(self)._asdict()

    def tables(self) -> MelodyTables:
        first, changes, onset, durations, pitches, successions = (
            getattr(self, f"{name}_logits") for name in MelodyTables._fields
        )
        rows = first, changes if self.markov else first.expand(self.patterns, -1), onset, durations
        return MelodyTables._make([*(row.log_softmax(-1) for row in (*rows, pitches + self.symbol_mask)), successions])

    @torch.no_grad()
    def fit(self, melodies: Melodies, *, iterations: int = 100, progress: bool = False) -> Self:
        """Run `iterations` steps of EM from a random start, drawn with torch's default generator.

        The factor of the previous pitch is learned last, with the patterns fixed, so that they make a whole model
        without it. Gibbs sampling needs that.
        """
        if iterations < 1:
            raise InputError(f"iterations must be at least 1, not {iterations}")
        events, shifts = self._training_set(melodies)
        self._start(events, shifts)
        for remaining in trange(iterations, 0, -1, desc="training", unit="step", disable=not progress, leave=False):
            self._maximise(self._expect(*self._epoch(events, shifts, whole=remaining <= _FINAL_STEPS)))
        if self.previous_pitch:
            for _ in range(2 * _FINAL_STEPS):
                self._fit_successions(*self._epoch(events, shifts, whole=True))
        return self

    def _endings(self) -> Tensor:
        return self.last_pattern

    def _start(self, events: Sequence[MelodyEvents], shifts: Sequence[int]) -> None:
        """Make every pattern a noisy copy of the whole corpus."""
        for logits in self.parameters(recurse=False):
            logits.zero_()
        self._maximise(self._expect(*self._epoch(events, shifts, whole=False)))
        # Noise that a pattern shares among its positions starts it off with a register or a scale of its own.
        self.pitches = smoothed(self.pitches * torch.randn_like(self.pitches[:, :1]).exp(), 0)
        self.durations = smoothed(self.durations * torch.randn_like(self.durations).exp(), 0)

    def _epoch(
        self, events: Sequence[MelodyEvents], shifts: Sequence[int], whole: bool
    ) -> tuple[Iterator[EventBatch], float]:
        """The batches of one step, and the weight that makes each melody count once."""
        if whole:
            versions = (self._batches(events, itertools.repeat(shift)) for shift in shifts)
            return itertools.chain.from_iterable(versions), 1 / len(shifts)
        # A small corpus is repeated, or each step would fit the few transpositions that it happened to draw.
        copies = min(len(shifts), -(-500 // len(events)))
        repeated = [melody for melody in events for _ in range(copies)]
        offsets = torch.randint(len(shifts), (len(events), 1)) + torch.arange(copies) * len(shifts) // copies
        return iter(self._batches(repeated, torch.tensor(shifts)[offsets.flatten() % len(shifts)].tolist())), 1 / copies

    def _expect(self, batches: Iterable[EventBatch], weight: float) -> _Counts:
        tables = self.tables()._replace(successions=None)
        totals = _Counts._make(torch.zeros_like(getattr(self, name)) for name in _Counts._fields)
        for batch in batches:
            posteriors, transitions = _smooth(batch, tables)
            counts = _Counts(
                posteriors[:, 0].sum(0),
                transitions.sum(0),
                posteriors.take_along_dim(batch.lengths[:, None, None] - 1, 1).sum((0, 1)),
                batch.count(posteriors, batch.firsts, torch.zeros_like(batch.firsts), 1).squeeze(-1),
                batch.count(posteriors, batch.later - 1, batch.duration, self.tatums),
                batch.count(posteriors, slice(None), batch.symbol, SYMBOLS),
            )
            for total, count in zip(totals, counts, strict=True):
                total.add_(count, alpha=weight)
        return totals

    def _maximise(self, counts: _Counts) -> None:
        bars = counts.pattern_transitions.sum(-1) + counts.last_pattern
        weights = smoothed(bars, _PRIOR)
        self.first_pattern = smoothed(counts.first_pattern, _PRIOR, weights) if self.markov else weights
        self.pattern_transitions = smoothed(counts.pattern_transitions * self.markov, _PRIOR, weights)
        self.last_pattern = (counts.last_pattern + _PRIOR * counts.last_pattern.sum() / bars.sum()) / (bars + _PRIOR)
        self.first_onset = smoothed(counts.first_onset, _PRIOR, smoothed(counts.first_onset.sum(0), _PRIOR))
        self.durations = smoothed(counts.durations, _PRIOR, smoothed(counts.durations.sum(0), _PRIOR))
        anywhere = smoothed(counts.pitches.sum((0, 1)), 10 * _PRIOR, self._allowed())
        self.pitches = smoothed(counts.pitches, _PRIOR, smoothed(counts.pitches.sum(1, keepdim=True), 20, anywhere))

    def _fit_successions(self, batches: Iterable[EventBatch], weight: float) -> None:
        """One step of EM whose M step is iterative scaling: each factor moves by observed over expected pairs."""
        tables, contexts, pairs = self.tables(), torch.zeros_like(self.pitches), torch.zeros_like(self.successions)
        for batch in batches:
            posteriors, _ = _smooth(batch, tables)
            contexts += weight * batch.count(posteriors, batch.later, batch.symbol[batch.later - 1], SYMBOLS)
            pairs += weight * batch.count_pairs(pairs)
        pitches, contexts = self.pitches.flatten(0, 1), contexts.flatten(0, 1)
        factors = self.successions
        for _ in range(20):
            exposure = (contexts / (pitches @ factors.T)).T @ pitches
            factors = (pairs + 0.5) / (exposure + 0.5)
        self.successions = factors


def _smooth(batch: EventBatch, tables: MelodyTables) -> tuple[Tensor, Tensor]:
    """The posterior of each bar's pattern [S, bars, K] and the expected transitions [S, K, K]."""
    scores = batch.bar_scores(tables)
    return forward_backward(tables.first_pattern, tables.pattern_transitions, scores, batch.lengths, check=False)[1:]
