"""Probabilistic sequential patterns (PSPs; Nakamura et al., APSIPA 2018): an HMM over bars, learned by EM.

A bar's hidden state is its pattern k. Under it, an event at position b has symbol p and lasts d tatums with probability
`pitches[k, b, p] * durations[k, b, d - 1]`.

Shapes: K patterns, B tatums in a bar, P symbols (pitches, then the rest), S melodies of up to M bars.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from tqdm.auto import trange

from mtlm.errors import InputError
from mtlm.inference import forward_backward
from mtlm.language.logits import Probabilities, add_tables
from mtlm.language.melody.base import UNTRAINED_ENDING, Melodies, MelodyModel
from mtlm.language.melody.events import EventBatch, MelodyEvents
from mtlm.language.melody.tables import SYMBOLS, MelodyTables, smoothed

# All set by hand.
_PRIOR = 2.0
"""Pseudo-counts in each row, shared out as the corpus does over all patterns. They keep an unused row normalised."""
_PITCH_PRIOR = 20.0
"""Pseudo-counts in the corpus's distribution of pitches, and in each pattern's over all its positions."""
_PAIR_PRIOR = 0.5
"""Added to the observed and the expected count of each pair of symbols, which draws their ratio towards 1."""
_FEWEST_MELODIES = 500
"""A step of EM sees at least so many transposed melodies, if the corpus has them."""
_SUCCESSION_STEPS, _SCALING_STEPS = 4, 20
"""The steps of EM for the factor of the previous pitch, and those of iterative scaling within each."""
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
        self.patterns = patterns
        self.markov = markov
        self.previous_pitch = previous_pitch
        add_tables(
            self,
            first_pattern=(patterns,),
            pattern_transitions=(patterns, patterns) if markov else None,
            first_onset=(patterns, tatums),
            durations=(patterns, tatums, tatums),
            pitches=(patterns, tatums, SYMBOLS),
            successions=(SYMBOLS, SYMBOLS) if previous_pitch else None,
        )
        self.register_buffer("last_pattern", torch.full((patterns,), UNTRAINED_ENDING))

    @property
    def conjugate(self) -> bool:
        """Always, because `fit` learns the patterns before the factor of the previous pitch."""
        return True

    def log_tables(self) -> dict[str, Tensor | None]:
        """The log probabilities of each parameter, by the name of its attribute."""
        return SequentialPatterns.tables(self)._asdict()

    def tables(self) -> MelodyTables:
        first, transitions, onset, durations, pitches, successions = (
            getattr(self, f"{name}_logits") for name in MelodyTables._fields
        )
        if not self.markov:
            transitions = first.expand(self.patterns, -1)
        return MelodyTables(
            first_pattern=first.log_softmax(-1),
            pattern_transitions=transitions.log_softmax(-1),
            first_onset=onset.log_softmax(-1),
            durations=durations.log_softmax(-1),
            pitches=(pitches + self.symbol_mask).log_softmax(-1),
            successions=successions,
        )

    @torch.no_grad()
    def fit(self, melodies: Melodies, *, iterations: int = 100, progress: bool = False) -> Self:
        """Run `iterations` steps of EM from a random start, drawn with torch's default generator.

        The factor of the previous pitch is learned last, with the patterns fixed, so that they make a whole model
        without it. Gibbs sampling needs that.
        """
        if iterations < 1:
            raise InputError(f"iterations must be at least 1, not {iterations}")
        events, shifts = self._training_set(melodies)
        self._initialise(events, shifts)

        for remaining in trange(iterations, 0, -1, desc="training", unit="step", disable=not progress, leave=False):
            batches, weight = self._epoch(events, shifts, all_shifts=remaining <= _FINAL_STEPS)
            self._maximise(self._expect(batches, weight))

        if self.previous_pitch:
            for _ in range(_SUCCESSION_STEPS):
                batches, weight = self._epoch(events, shifts, all_shifts=True)
                self._fit_successions(batches, weight)
        return self

    def _endings(self) -> Tensor:
        return self.last_pattern

    def _initialise(self, events: Sequence[MelodyEvents], shifts: Sequence[int]) -> None:
        """Make every pattern a noisy copy of the whole corpus."""
        # From uniform tables, one step of EM gives every pattern the corpus's frequencies.
        for logits in self.parameters(recurse=False):
            logits.zero_()
        self._maximise(self._expect(*self._epoch(events, shifts, all_shifts=False)))

        # Noise that a pattern shares among its positions starts it off with a register or a scale of its own.
        pitch_noise = torch.randn_like(self.pitches[:, :1]).exp()  # [K, 1, P]
        self.pitches = smoothed(self.pitches * pitch_noise, 0)
        duration_noise = torch.randn_like(self.durations).exp()
        self.durations = smoothed(self.durations * duration_noise, 0)

    def _epoch(
        self, events: Sequence[MelodyEvents], shifts: Sequence[int], all_shifts: bool
    ) -> tuple[Iterator[EventBatch], float]:
        """The batches of one step, and the weight that makes each melody count once.

        Each melody comes transposed by all of `shifts`, or else by a random few.
        """
        if all_shifts:
            versions = (self._batches(events, itertools.repeat(shift)) for shift in shifts)
            return itertools.chain.from_iterable(versions), 1 / len(shifts)

        # A small corpus is repeated, or each step would fit the few transpositions that it happened to draw.
        copies = min(len(shifts), math.ceil(_FEWEST_MELODIES / len(events)))
        repeated = [melody for melody in events for _ in range(copies)]

        # A melody's copies are spaced evenly round `shifts`, from a random start.
        start = torch.randint(len(shifts), (len(events), 1))
        index = (start + torch.arange(copies) * len(shifts) // copies) % len(shifts)  # [melodies, copies]
        drawn_shifts = torch.tensor(shifts)[index.flatten()].tolist()
        return iter(self._batches(repeated, drawn_shifts)), 1 / copies

    def _expect(self, batches: Iterable[EventBatch], weight: float) -> _Counts:
        """The E step: `weight` times the expected counts in `batches`, without the factor of the previous pitch."""
        tables = self.tables()._replace(successions=None)
        totals = _Counts._make(torch.zeros_like(getattr(self, name)) for name in _Counts._fields)
        for batch in batches:
            posteriors, transitions = _pattern_posteriors(batch, tables)
            last_bar = batch.lengths[:, None, None] - 1
            counts = _Counts(
                first_pattern=posteriors[:, 0].sum(0),
                pattern_transitions=transitions.sum(0),
                last_pattern=posteriors.take_along_dim(last_bar, 1).sum((0, 1)),
                first_onset=batch.count_first_onsets(posteriors),
                durations=batch.count_durations(posteriors),
                pitches=batch.count(posteriors, slice(None), batch.symbol, SYMBOLS),
            )
            for total, count in zip(totals, counts, strict=True):
                total.add_(count, alpha=weight)
        return totals

    def _maximise(self, counts: _Counts) -> None:
        """The M step: normalise each row of `counts`, smoothed towards a coarser distribution."""
        bars = counts.pattern_transitions.sum(-1) + counts.last_pattern  # [K]
        usage = smoothed(bars, _PRIOR)
        self.first_pattern = smoothed(counts.first_pattern, _PRIOR, usage) if self.markov else usage
        self.pattern_transitions = smoothed(counts.pattern_transitions * self.markov, _PRIOR, usage)
        pseudo_endings = _PRIOR * counts.last_pattern.sum() / bars.sum()
        self.last_pattern = (counts.last_pattern + pseudo_endings) / (bars + _PRIOR)

        # A pattern's rhythm backs off to the corpus's.
        corpus_onsets = smoothed(counts.first_onset.sum(0), _PRIOR)  # [B]
        self.first_onset = smoothed(counts.first_onset, _PRIOR, corpus_onsets)
        corpus_durations = smoothed(counts.durations.sum(0), _PRIOR)  # [B, B]
        self.durations = smoothed(counts.durations, _PRIOR, corpus_durations)

        # Its pitches at one position back off to those at all its positions, and these to the corpus's.
        corpus_pitches = smoothed(counts.pitches.sum((0, 1)), _PITCH_PRIOR, self._allowed())  # [P]
        pattern_pitches = smoothed(counts.pitches.sum(1, keepdim=True), _PITCH_PRIOR, corpus_pitches)  # [K, 1, P]
        self.pitches = smoothed(counts.pitches, _PRIOR, pattern_pitches)

    def _fit_successions(self, batches: Iterable[EventBatch], weight: float) -> None:
        """One step of EM for `successions` [P, P] alone, whose M step is iterative scaling."""
        tables = self.tables()
        contexts = torch.zeros_like(self.pitches)  # [K, B, P]: events by pattern, position and previous symbol
        pairs = torch.zeros_like(self.successions)  # [P, P]: events by previous symbol and their own
        for batch in batches:
            posteriors, _ = _pattern_posteriors(batch, tables)
            previous_symbol = batch.symbol[batch.later - 1]
            contexts += weight * batch.count(posteriors, batch.later, previous_symbol, SYMBOLS)
            pairs += weight * batch.count_pairs(pairs)

        # The model expects factors * exposure of each pair. A step makes that the observed count.
        pitches = self.pitches.flatten(0, 1)  # [K * B, P]
        contexts = contexts.flatten(0, 1)
        factors = self.successions
        for _ in range(_SCALING_STEPS):
            normalisers = pitches @ factors.T  # [K * B, P], by the previous symbol
            exposure = (contexts / normalisers).T @ pitches  # [P, P]
            factors = (pairs + _PAIR_PRIOR) / (exposure + _PAIR_PRIOR)
        self.successions = factors


def _pattern_posteriors(batch: EventBatch, tables: MelodyTables) -> tuple[Tensor, Tensor]:
    """By forward-backward: the posterior of each bar's pattern [S, M, K] and the expected transitions [S, K, K]."""
    log_emit = batch.bar_scores(tables)
    return forward_backward(tables.first_pattern, tables.pattern_transitions, log_emit, batch.lengths, check=False)[1:]
