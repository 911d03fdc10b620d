"""The posterior over melodies: exact under the pretrained tables, or as the draws of the Gibbs sampler.

A *tatum* is a sixteenth note. Each bar has one of the language model's *patterns*, a hidden state that says which
rhythms and pitches are likely in it. The *tables* are that model's log probabilities; see `MelodyTables`.
`MelodyProblem` holds them beside the log-likelihood of every possible note, and has the two exact algorithms.

The model is semi-Markov, with a segment for each note or rest. `tatum_chain` infers in it tatum by tatum, with every
factor. `bar_chain` goes bar by bar and is faster, but leaves out the factor of the previous pitch.

A *column* indexes the evidence's last axis. `problem.symbols` [B, P] maps it to the language model's *symbol*, which is
`REST` or a pitch. `evidence.shift` [B, T] holds the semitones from there to the sung pitch (the key, and any octaves),
so the MIDI pitch is symbol + `LOWEST` + shift.

Shapes: B songs of up to T tatums, P columns of the evidence (pitches and the rest), N draws.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference import Trace
from mtlm.inference.loglinear import LogLinear
from mtlm.inference.ragged import map_tensors
from mtlm.inference.segments.model import Segmentation, StepMarginals, path_log_weight
from mtlm.inference.segments.search import search_segments
from mtlm.inference.segments.tables import segment_tables
from mtlm.language.melody import MelodyModel, MelodyTables
from mtlm.language.melody.tables import LOWEST, REST
from mtlm.music import Transcription
from mtlm.systems.methods import Beam
from mtlm.systems.patterns import PiecePatterns
from mtlm.systems.singing.bayes import SongDraws
from mtlm.systems.singing.evidence import SingingEvidence
from mtlm.systems.singing.grid import plain_grid
from mtlm.systems.singing.neural import MelodySearch, NeuralMelodyModel
from mtlm.systems.singing.patterns import song_patterns
from mtlm.systems.singing.problem import MelodyProblem
from mtlm.systems.singing.reference import nearest_events
from mtlm.systems.stages import PieceError, Posterior


class SingingReading(NamedTuple):
    """A melody for each of B songs, as the note or rest that covers each tatum. Further dimensions may lead."""

    starts: Tensor
    """[B, T]: whether it starts here."""
    column: Tensor
    """[B, T]: its column in the evidence; -1 past the end."""
    pattern: Tensor
    """[B, T]: the pattern of the bar in which it starts; -1 past the end. `log_prob` sums out a pattern of -1."""


class SingingPosterior(Posterior[SingingEvidence, SingingReading]):
    """P(melody | evidence). `marginals` [B, T, P] is the probability of each column of the evidence at each tatum.

    `log_prob` puts reference notes on the nearest tatums, by their times in seconds, and sums out the patterns. A
    pitch for which the evidence has no column counts as the nearest that it has.

    Args:
        evidence: what the posterior is conditioned on.
        problem: that evidence as segment scores, with the pretrained tables.
        tables: [B, ...], those under which `mode` is the best melody. They are kept as an attribute.
        power: the exponent on the likelihood in `support`.

    Example:
        >>> from mtlm.datasets.singing import SimulatedSinging
        >>> from mtlm.systems import Viterbi
        >>> from mtlm.pipelines import SingingTranscriber
        >>> piece, model = SimulatedSinging(bars=2).load("song000"), SingingTranscriber().requires_grad_()
        >>> posterior = model(model.observe([piece.source], **piece.options), Viterbi())
        >>> loss = -posterior.log_prob([piece.reference]).sum()
        >>> loss.backward()
        >>> bool(loss > 0), bool(model.language.pitches_logits.grad.any())
        (True, True)
    """

    def __init__(self, evidence: SingingEvidence, problem: MelodyProblem, tables: MelodyTables, power: float) -> None:
        super().__init__(evidence)
        self.problem = problem
        self.tables = tables
        self._power = power
        self._chain = problem.tatum_chain()
        self._weights = problem._replace(tables=tables).weights()
        self._search: MelodySearch | None = None

    @cached_property
    def mode(self) -> SingingReading:
        """[B, T]: the best melody under `tables`, by Viterbi or by a beam search."""
        if self._search is not None:
            return SingingReading._make(part[0] for part in self._search.paths)
        with torch.inference_mode():  # for speed
            path, log_weight = self._chain.mode(self._weights)

        possible = log_weight.isfinite().tolist()
        if not all(possible):
            raise PieceError(possible.index(False), "the language model allows no melody that the evidence allows")
        return SingingReading._make(map(torch.clone, path))

    def log_joint(self, reading: SingingReading) -> Tensor:
        """[..., B]: log P(reading, evidence) under `tables`, and the language model's network if it has one."""
        if self._search is not None and reading is self.mode and not torch.is_grad_enabled():
            return self._search.scores[0]  # which saves a pass of the network

        # The copies may be kept for a backward pass, which a reading from inference mode may not.
        path = Segmentation._make(map(torch.clone, reading))
        if self._search is not None:
            return self._search.log_joint(path)
        return path_log_weight(self._weights, self.problem.events, path)

    def patterns(self) -> list[PiecePatterns]:
        """Each song's patterns in `mode` as music, the commonest first: a typical bar of each, and where it occurs."""
        evidence = self.evidence
        reading = self.mode
        symbol = self.problem.symbols.gather(-1, reading.column.clamp_min(0))
        pitch = symbol + LOWEST + (0 if evidence.shift is None else evidence.shift)
        tatums = [part.cpu() for part in (reading.starts, pitch.where(symbol != REST, -1), reading.pattern)]

        found = []
        sizes = zip(evidence.lengths.tolist(), self.problem.events.periods.tolist(), strict=True)
        for song, (length, period) in enumerate(sizes):
            grid = evidence.settings[song].grid if evidence.settings else plain_grid(length, period)
            starts, pitch, pattern = (part[song, :length] for part in tatums)
            found.append(song_patterns(starts, pitch, pattern, period, map_tensors(Tensor.cpu, grid)))
        return found

    @cached_property
    def support(self) -> StepMarginals:
        """[B, T, P] each: the marginals behind the confidences, under the pretrained tables without the previous pitch.

        `covers` is the probability that a note or rest of each column covers the tatum, and `opens` that one starts
        there. The likelihood is raised to `power`.

        A song's own tables have learned from these very notes, and would be too sure of them.
        """
        problem = self.problem.tempered(self._power)
        with torch.no_grad():
            return problem.bar_chain().marginals(problem.weights())


class ExactSingingPosterior(SingingPosterior):
    """The exact posterior under the pretrained tables, by dynamic programming over tatums."""

    def __init__(self, evidence: SingingEvidence, problem: MelodyProblem, power: float) -> None:
        super().__init__(evidence, problem, problem.tables, power)
        self._normalisers: dict[bool, Tensor] = {}

    @property
    def log_normaliser(self) -> Tensor:
        # One that was first asked for without gradients must not stand in for one with them.
        tracked = torch.is_grad_enabled()
        if tracked not in self._normalisers:
            self._normalisers[tracked] = self._chain.log_normaliser(self._weights)
        return self._normalisers[tracked]

    @property
    def marginals(self) -> Tensor:
        return self._with_gradient(self._marginals)

    @cached_property
    def _marginals(self) -> Tensor:
        return self._chain.marginals(self._weights).covers

    def _log_linear(self) -> LogLinear:
        model = segment_tables(self._weights, self.problem.events)
        return replace(model, structure=[*model.structure, self.problem.symbols])

    def _topk(self, k: int) -> tuple[SingingReading, Tensor]:
        paths, log_weights = search_segments(self._weights, self.problem.events, k)
        readings = SingingReading(*paths)
        return readings, self._log_prob(readings).where(log_weights > -torch.inf, -torch.inf)

    def _draw(self, count: int) -> SingingReading:
        paths, _ = self._chain.sample(self._weights, (count,))
        return SingingReading(*paths)

    def _encode(self, references: list[Transcription]) -> SingingReading:
        starts, column = nearest_events(references, self.evidence, self.problem)
        unknown_pattern = torch.full_like(column, -1)
        return SingingReading(starts, column, unknown_pattern)

    def _log_prob(self, reading: SingingReading) -> Tensor:
        return self.log_joint(reading) - self.log_normaliser


class BeamSingingPosterior(SingingPosterior):
    """The `hypotheses` [H, B, T] that a beam search ends with, the best first. It has no normaliser and no draws."""

    def __init__(
        self, evidence: SingingEvidence, problem: MelodyProblem, power: float, language: MelodyModel, method: Beam
    ) -> None:
        super().__init__(evidence, problem, problem.tables, power)
        self._search = MelodySearch(evidence, problem, language, method.width)
        self.hypotheses = SingingReading(*self._search.paths)

    def candidates(self, count: int) -> SingingReading:
        return SingingReading._make(part[:count] for part in self.hypotheses)


class SampledSingingPosterior(SingingPosterior):
    """The Gibbs sampler's melodies `draws` [N, B, T], and the `tables` [B, ...] that it learned for each song."""

    def __init__(
        self,
        evidence: SingingEvidence,
        problem: MelodyProblem,
        power: float,
        tables: MelodyTables,
        draws: SongDraws,
        language: MelodyModel | None = None,
    ) -> None:
        # The sampler leaves out the factor of the previous pitch, which is not conjugate. `mode` gets it back.
        tables = tables._replace(successions=problem.tables.successions)
        super().__init__(evidence, problem, tables, power)
        self.draws = SingingReading(*draws.melodies)
        self._trace = draws.trace

        # Nor is a network conjugate, so it too has a say in `mode` alone.
        if isinstance(language, NeuralMelodyModel):
            self._search = MelodySearch(evidence, problem._replace(tables=tables), language, Beam.width)

    @property
    def trace(self) -> Trace:
        return self._trace

    @cached_property
    def marginals(self) -> Tensor:
        """[B, T, P]: the share of the draws that have each column at each tatum."""
        column = self.draws.column.permute(1, 2, 0)  # [B, T, N]
        counts = torch.zeros_like(self.problem.events.scores[:, :, 0])
        counts.scatter_add_(-1, column.clamp_min(0), (column >= 0).to(counts))
        return counts / column.shape[-1]

    def _draw(self, count: int) -> SingingReading:
        """Each of the draws once, in a random order, before any of them again."""
        held = len(self.draws.starts)
        device = self.draws.starts.device
        shuffled = torch.randperm(held, device=device)
        chosen = shuffled[torch.arange(count, device=device) % held]
        return SingingReading._make(part[chosen] for part in self.draws)

    def candidates(self, count: int) -> SingingReading:
        return self._draw(min(count, len(self.draws.starts)))
