"""The posterior over the note values of played melodies: exact, or as a sampler's draws.

A take is in one of K automata of the language model, one for each metre or style; the index among them is the *rank*.
With w(k, path) the weight of a path of values and tempi through the HMM of automaton k and the take,

    P(k, path | take) = w(k, path) / Z,    Z = sum of w over k and path.

Shapes: B takes of up to T intervals, X note values, K automata, N draws. A *reading* is one (k, path) for each take.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference import AutomatonBatch, Trace, Trellis, TrellisPath
from mtlm.inference.automata.links import on_device
from mtlm.inference.automata.mixture import mixture_tables
from mtlm.inference.automata.search import search_trellis
from mtlm.inference.eager import eager
from mtlm.inference.loglinear import LogLinear
from mtlm.inference.ragged import inside, map_tensors, pad_ragged
from mtlm.inference.semirings import SUM, draw_index, shares
from mtlm.language.rhythm import Automaton, PatternModel, RhythmModel
from mtlm.language.rhythm.base import by_rank, spelled
from mtlm.music import Transcription
from mtlm.systems.patterns import PiecePatterns
from mtlm.systems.rhythm.correcting import spelled_under_marks
from mtlm.systems.rhythm.decoding import Likelihoods, Mixtures, automata_at, choose_automata
from mtlm.systems.rhythm.evidence import RhythmEvidence
from mtlm.systems.rhythm.patterns import take_patterns
from mtlm.systems.rhythm.references import written_values
from mtlm.systems.stages import Posterior

_TIE_BREAK = 1e-6
"""A factor on the language model's log weights, so small that they only forbid paths and break ties."""
_SAME_VALUE = 1e-3
"""Two values are the same if their logarithms are this close."""
_RANKED_PATHS = 256
"""The best paths among which other values are sought. One sequence may have dozens of barrings. Set by hand."""


class RhythmReading(NamedTuple):
    """One way to write each of B takes. Past the end of a take it holds 0.

    Example:
        >>> from mtlm.pipelines import RhythmTranscriber
        >>> model = RhythmTranscriber()
        >>> reading = model(model.observe([torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8])], meter="3/4")).mode
        >>> reading.values.tolist(), reading.start.tolist()
        ([[24, 12, 12, 24]], [0])
    """

    values: Tensor
    """[B, T]: the note value of each interval, at 24 ticks a quarter note."""
    quarter_s: Tensor
    """[B, T + 1]: the tempo at each onset, in seconds per quarter note."""
    automaton: Tensor
    """[B]: the metre or style, as a place in the piece's list in the posterior's `automata`."""
    start: Tensor
    """[B]: the first onset's ticks after the bar line."""
    score: Tensor
    """[B]: the log weight of all this with the take."""


def reading_of(
    path: TrellisPath, likelihoods: Likelihoods, automata: Sequence[Automaton], rank: Tensor
) -> RhythmReading:
    """Paths [..., B] through `likelihoods.trellis(automata)` as readings. `rank` [B] is that of each automaton."""
    positions = pad_ragged([automaton.positions() for automaton in automata])[0]  # [B, states], ticks in the bar
    first_state = path.states[..., :1]
    start = positions.expand(*path.log_prob.shape, -1).gather(-1, first_state).squeeze(-1)  # [..., B]
    values, quarter_s = likelihoods.values_and_tempi(path)
    return RhythmReading(values, quarter_s, rank.expand_as(start), start, path.log_prob)


class RhythmPosterior(Posterior[RhythmEvidence, RhythmReading]):
    """The exact posterior over the values of B takes, summed over metres, positions in the bar and tempi.

    `marginals` [B, T, X] are those of `values` at each interval, and `log_prob` is that of a reading's values. `mode`
    is the best path in the automaton that ranks first. `entropy`, KL divergences and `topk` are over whole paths in all
    automata, with their tempi.

    Attributes:
        values: [X] the note values in ticks that the batch's automata play.
        automata: for each piece, the language model's automata.

    Example:
        >>> from mtlm.pipelines import RhythmTranscriber
        >>> model = RhythmTranscriber()
        >>> posterior = model(model.observe([torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8])], tempo=100))
        >>> posterior.values[posterior.marginals.argmax(-1)].tolist()
        [[24, 12, 12, 24]]
        >>> bool(posterior.log_prob(model.write(posterior)).exp() > 0.9)
        True
    """

    def __init__(
        self,
        evidence: RhythmEvidence,
        automata: Mixtures,
        weighted: Mixtures,
        heard: Likelihoods,
        choice: list[int] | None = None,
        language: RhythmModel | None = None,
    ) -> None:
        """`weighted` is `automata` raised to the language weight, `heard` the likelihoods, `choice` the best ranks.

        `language` is the model that gave the automata, which names their `patterns`.
        """
        super().__init__(evidence)
        self.automata = automata
        self.values = on_device(heard.values, heard.lengths.device)
        self._weighted = weighted
        self._likelihoods = heard
        self._given_choice = choice
        self._language = language
        self._totals_by_grad_mode: dict[bool, Tensor] = {}

    @cached_property
    @eager
    def mode(self) -> RhythmReading:  # type: ignore[override]
        return self.read(self._best_path)

    @property
    @eager
    def log_normaliser(self) -> Tensor:
        return SUM.sum(self._totals, 0)

    @property
    @eager
    def marginals(self) -> Tensor:
        return self._with_gradient(self._marginals)

    def patterns(self) -> list[PiecePatterns]:
        """Each take's note patterns in `mode` as music, the commonest first, with where each occurs."""
        if not isinstance(self._language, PatternModel):
            raise InputError("only a pattern model has patterns; choose the language model rhythm_patterns")
        evidence = self.evidence
        from_intervals = pad(evidence.intervals.detach().cpu().double().cumsum(-1), (1, 0))  # [B, T + 1]

        found = []
        for take, length in enumerate(evidence.lengths.tolist()):
            onset_s = evidence.onsets[take].onset_s if evidence.onsets else from_intervals[take]
            found.append(take_patterns(self._language, self._best_path.states[take, :length], onset_s[:length]))
        return found

    def confidence(self, reading: RhythmReading) -> Tensor:
        """[B, T]: the probability of each value of `reading` [B, ...], given its automaton."""
        if reading.automaton.tolist() == self._choice:
            marginals = self._chosen_marginals
        else:
            marginals = self._marginals_by_rank.take_along_dim(reading.automaton.view(1, -1, 1, 1), 0)[0]
        symbols = self._likelihoods.symbols(reading.values)  # [B, T]
        return marginals.gather(-1, symbols.unsqueeze(-1)).squeeze(-1).clamp(0, 1)

    def likeliest_candidates(self, count: int) -> tuple[RhythmReading, Tensor]:
        """Each sequence of values once. Most of the best paths differ only in their bars, which writing finds anew."""
        readings, log_probs = self.topk(max(count, _RANKED_PATHS))
        _, spelling = readings.values.flatten(0, 1).unique(dim=0, return_inverse=True)
        spelling = spelling.view_as(log_probs).T  # [B, N]: equal numbers for equal values
        is_repeat = (spelling.unsqueeze(-1) == spelling.unsqueeze(-2)).tril(-1).any(-1).T  # [N, B]

        # Each take's new sequences move to the front, in their order.
        is_new, order = (log_probs.isfinite() & ~is_repeat).sort(dim=0, descending=True, stable=True)
        return _picked(readings, order[:count]), is_new[:count]

    def trellis(self) -> Trellis:
        """The HMM of each take under its best automaton."""
        return self._likelihoods.trellis(automata_at(self._weighted, self._choice))

    def read(self, path: TrellisPath) -> RhythmReading:
        """Paths [..., B] through `trellis()` as readings."""
        rank = torch.tensor(self._choice, device=self.values.device)
        return reading_of(path, self._likelihoods, automata_at(self._weighted, self._choice), rank)

    @cached_property
    def _best_path(self) -> TrellisPath:
        return self.trellis().viterbi()

    @cached_property
    @torch.no_grad()
    def _marginals(self) -> Tensor:
        # P(value | take) = sum over k of P(k | take) P(value | k, take)
        p_automaton = shares(self._totals.clone(), 0)  # [K, B]
        return (self._marginals_by_rank * p_automaton[..., None, None]).sum(0)

    @cached_property
    def _choice(self) -> list[int]:
        """[B]: the rank of each take's best automaton."""
        return self._given_choice or choose_automata(self._weighted, self._likelihoods)[0]

    @property
    def _totals(self) -> Tensor:
        """[K, B]: the log of the sum of w over each automaton's paths."""
        # A total that was cached with no gradient cannot serve where one is wanted.
        grad_mode = torch.is_grad_enabled()
        if grad_mode not in self._totals_by_grad_mode:
            ranks, log_present = by_rank(self._weighted)
            totals = [self._likelihoods.trellis(automata).log_likelihood() for automata in ranks]
            self._totals_by_grad_mode[grad_mode] = torch.stack(totals) + log_present
        return self._totals_by_grad_mode[grad_mode]

    @cached_property
    def _chosen_marginals(self) -> Tensor:
        """[B, T, X]: P(value | the best automaton, take)."""
        return self.trellis().marginals()

    @cached_property
    def _marginals_by_rank(self) -> Tensor:
        """[K, B, T, X]: P(value | k, take)."""
        ranks, _ = by_rank(self._weighted)
        return torch.stack([self._likelihoods.trellis(automata).marginals() for automata in ranks])

    def _log_linear(self) -> LogLinear:
        ranks, log_present = by_rank(self._weighted)
        model = mixture_tables([self._likelihoods.trellis(automata) for automata in ranks], log_present)
        return replace(model, structure=[*model.structure, self._likelihoods.tempi])

    @torch.no_grad()
    def _topk(self, k: int) -> tuple[RhythmReading, Tensor]:
        ranks, log_present = by_rank(self._weighted)
        readings = []
        for rank, automata in enumerate(ranks):
            paths = search_trellis(self._likelihoods.trellis(automata), k)
            paths = paths._replace(log_prob=paths.log_prob + log_present[rank])
            readings.append(reading_of(paths, self._likelihoods, automata, self.values.new_full((), rank)))

        pooled = map_tensors(lambda *parts: torch.cat(parts), *readings)  # [K * k, B, ...]
        best = _picked(pooled, pooled.score.topk(k, 0).indices)
        return best, best.score - self.log_normaliser

    @torch.no_grad()
    def _draw(self, count: int) -> RhythmReading:
        """Draw N = `count` paths in every automaton, and then the automaton of each draw."""
        ranks, log_present = by_rank(self._weighted)
        readings = []
        totals = []
        for rank, automata in enumerate(ranks):
            path, total = self._likelihoods.trellis(automata).filter_and_sample(count)
            readings.append(reading_of(path, self._likelihoods, automata, self.values.new_full((), rank)))
            totals.append(total)

        log_automaton = (torch.stack(totals) + log_present).T  # [B, K]
        drawn_rank = draw_index(log_automaton.expand(count, -1, -1))  # [N, B]
        return _picked(_stacked(readings), drawn_rank.unsqueeze(0), squeeze=True)

    def _log_prob(self, reading: RhythmReading) -> Tensor:
        """[..., B]: log P(values | take), summed over the automata, the positions in the bar and the tempi."""
        values = reading.values.to(self.values.device)
        shape = self.evidence.intervals.shape
        if values.shape[-2:] != shape:
            raise InputError(f"a reading's values must end in the shape {list(shape)}, not {list(values.shape)}")

        spell = spelled_under_marks if self.evidence.corrected else spelled
        log_prior = spell(self._weighted, values, self.evidence.lengths)
        log_joint = log_prior + self._likelihoods.log_likelihood(values)
        return (log_joint - self.log_normaliser).where(log_joint > -torch.inf, -torch.inf)

    @torch.no_grad()
    def _encode(self, references: list[Transcription]) -> RhythmReading:
        """The reading nearest to the references, which may hold values that no automaton plays, such as quintuplets."""
        # Viterbi minimises the cost |log(value / wanted)|, plus 1 for each value that is changed at all.
        wanted = written_values(references, self.evidence).unsqueeze(-1)  # [B, T, 1]
        distance = (self.values / wanted).log().abs()  # [B, T, X]
        log_emit = -(distance + (distance > _SAME_VALUE))

        ranks, _ = by_rank(self._weighted)
        readings = []
        for rank, automata in enumerate(ranks):
            batch = AutomatonBatch.of(automata, self._likelihoods.values)
            batch = map_tensors(lambda table: _TIE_BREAK * table, batch)
            path = Trellis.plain(batch, log_emit, self.evidence.lengths).viterbi()
            readings.append(reading_of(path, self._likelihoods, automata, self.values.new_full((), rank)))
        return best_of(_stacked(readings))


class BeamRhythmPosterior(Posterior[RhythmEvidence, RhythmReading]):
    """The readings that a beam search ends with. It has no normaliser and no draws.

    Attributes:
        hypotheses: [N, B, ...], the best first.
        values, automata: as in `RhythmPosterior`.
    """

    def __init__(self, guide: RhythmPosterior, hypotheses: RhythmReading) -> None:
        """`guide` is the exact posterior under the table model that guided the search."""
        super().__init__(guide.evidence)
        self.hypotheses = hypotheses
        self.values = guide.values
        self.automata = guide.automata
        self._guide = guide

    @property
    def mode(self) -> RhythmReading:
        return RhythmReading._make(part[0] for part in self.hypotheses)

    def confidence(self, reading: RhythmReading) -> Tensor:
        """[B, T]: `RhythmPosterior.confidence`, under the table model."""
        return self._guide.confidence(reading)

    def candidates(self, count: int) -> RhythmReading:
        return RhythmReading._make(part[:count] for part in self.hypotheses)


class SampledRhythmPosterior(Posterior[RhythmEvidence, RhythmReading]):
    """A sampler's draws of the values of B takes. It has `marginals` [B, T, X] from them, and no normaliser.

    Attributes:
        draws: [N, B, ...], among which `sample` chooses.
        values, automata: as in `RhythmPosterior`.
        diagnostics: numbers [B] about the run, by name.

    Example:
        >>> from mtlm.systems.rhythm import Particles
        >>> from mtlm.pipelines import RhythmTranscriber
        >>> model = RhythmTranscriber("rhythm_markov")
        >>> posterior = model(model.observe([torch.tensor([0.0, 0.6, 0.9, 1.2])]), Particles(particles=100))
        >>> posterior.sample((5,)).values.shape
        torch.Size([5, 1, 3])
    """

    def __init__(
        self,
        fixed: RhythmPosterior,
        draws: RhythmReading,
        mode: RhythmReading | None = None,
        diagnostics: dict[str, Tensor] | None = None,
        trace: Trace | None = None,
    ) -> None:
        """`fixed` is the exact posterior under fixed tables. It gives `confidence`, and the default of `mode`."""
        super().__init__(fixed.evidence)
        self.draws = draws
        self.values = fixed.values
        self.automata = fixed.automata
        self.diagnostics = diagnostics or {}
        self._fixed = fixed
        self._mode = mode
        self._trace = trace

    @property
    def mode(self) -> RhythmReading:
        return self._fixed.mode if self._mode is None else self._mode

    @property
    def trace(self) -> Trace:
        return super().trace if self._trace is None else self._trace

    def patterns(self) -> list[PiecePatterns]:
        """`RhythmPosterior.patterns`, under the tables that were learned from each take."""
        return self._fixed.patterns()

    @cached_property
    def marginals(self) -> Tensor:  # type: ignore[override]
        symbols = torch.searchsorted(self.values, self.draws.values.permute(1, 2, 0).contiguous())  # [B, T, N]
        batch, steps, draws = symbols.shape
        like = self.draws.score
        counts = like.new_zeros(batch, steps, len(self.values))
        counts.scatter_add_(-1, symbols, like.new_ones(symbols.shape))
        return counts * inside(self.evidence.lengths, steps).unsqueeze(-1) / draws

    def confidence(self, reading: RhythmReading) -> Tensor:
        """[B, T]: `RhythmPosterior.confidence`, under the tables' posterior means where they were learned."""
        return self._fixed.confidence(reading)

    def _draw(self, count: int) -> RhythmReading:
        stored, batch = self.draws.score.shape
        index = torch.randint(stored, (count, batch), device=self.values.device)
        return _picked(self.draws, index)


def best_of(readings: RhythmReading) -> RhythmReading:
    """Each piece's reading with the highest score among `readings` [N, B, ...]."""
    return _picked(readings, readings.score.argmax(0, keepdim=True), squeeze=True)


def _picked(readings: RhythmReading, index: Tensor, squeeze: bool = False) -> RhythmReading:
    """`readings` gathered along their first dimension by `index`, which has the dimensions of their `score`."""

    def pick(part: Tensor) -> Tensor:
        trailing = [1] * (part.dim() - index.dim())
        taken = part.take_along_dim(index.view(*index.shape, *trailing), 0)
        return taken[0] if squeeze else taken

    return map_tensors(pick, readings)


def _stacked(readings: Sequence[RhythmReading]) -> RhythmReading:
    return map_tensors(lambda *parts: torch.stack(parts), *readings)
