"""P(note values | takes): exactly, or as a sampler's draws."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference import AutomatonBatch, Trellis, TrellisPath
from mtlm.inference.automata.links import on_device
from mtlm.inference.ragged import inside, map_tensors, pad_ragged
from mtlm.inference.semirings import SUM, draw_index, shares
from mtlm.language.rhythm import Automaton
from mtlm.language.rhythm.base import by_rank, spelled
from mtlm.music import Transcription
from mtlm.systems.rhythm.decoding import Likelihoods, Mixtures, choose, chosen
from mtlm.systems.rhythm.evidence import RhythmEvidence
from mtlm.systems.rhythm.references import written_values
from mtlm.systems.stages import Posterior

_TIE_BREAK = 1e-6
"""A weight on the language model under which it only forbids."""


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


def reading_of(path: TrellisPath, heard: Likelihoods, automata: Sequence[Automaton], rank: Tensor) -> RhythmReading:
    """Paths [..., B] through `heard.trellis(automata)`; `rank` [B] is the place of each automaton in its mixture."""
    positions = pad_ragged([automaton.positions() for automaton in automata])[0]
    start = positions.expand(*path.log_prob.shape, -1).gather(-1, path.states[..., :1]).squeeze(-1)
    return RhythmReading(*heard.played(path), rank.expand_as(start), start, path.log_prob)


class RhythmPosterior(Posterior[RhythmEvidence, RhythmReading]):
    """The exact posterior over the values of B takes, summed over metres, positions in the bar and tempi.

    `marginals` [B, T, X] are those of `values` at each interval, and `log_prob` is that of a reading's values. `mode`
    is the best path in the automaton that ranks first.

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
    ) -> None:
        super().__init__(evidence)
        self.automata, self.values = automata, on_device(heard.values, heard.lengths.device)
        self._weighted, self._heard, self._given_choice = weighted, heard, choice
        self._totals_by_mode: dict[bool, Tensor] = {}

    @cached_property
    def mode(self) -> RhythmReading:  # type: ignore[override]
        return self.read(self.trellis().viterbi())

    @property
    def log_normaliser(self) -> Tensor:
        return SUM.sum(self._totals, 0)

    @cached_property
    def marginals(self) -> Tensor:  # type: ignore[override]
        weights = shares(self._totals.detach().clone(), 0)
        return (self._marginals_by_rank * weights[..., None, None]).sum(0)

    def confidence(self, reading: RhythmReading) -> Tensor:
        """[B, T]: the probability of each value of `reading` [B, ...], given its automaton."""
        if reading.automaton.tolist() == self._choice:
            marginals = self._chosen_marginals
        else:
            marginals = self._marginals_by_rank.take_along_dim(reading.automaton.view(1, -1, 1, 1), 0)[0]
        return marginals.gather(-1, self._heard.symbols(reading.values).unsqueeze(-1)).squeeze(-1).clamp(0, 1)

    def trellis(self) -> Trellis:
        """Each take in the automaton that ranks first."""
        return self._heard.trellis(chosen(self._weighted, self._choice))

    def read(self, path: TrellisPath) -> RhythmReading:
        """Paths [..., B] through `trellis()` as readings."""
        rank = torch.tensor(self._choice, device=self.values.device)
        return reading_of(path, self._heard, chosen(self._weighted, self._choice), rank)

    @cached_property
    def _choice(self) -> list[int]:
        return self._given_choice or choose(self._weighted, self._heard)[0]

    @property
    def _totals(self) -> Tensor:
        """[K, B]: the log weight of each piece's automata. One without a gradient cannot serve where it is wanted."""
        if (mode := torch.is_grad_enabled()) not in self._totals_by_mode:
            ranks, present = by_rank(self._weighted)
            totals = [self._heard.trellis(automata).log_likelihood() for automata in ranks]
            self._totals_by_mode[mode] = torch.stack(totals) + present
        return self._totals_by_mode[mode]

    @cached_property
    def _chosen_marginals(self) -> Tensor:
        return self.trellis().marginals()

    @cached_property
    def _marginals_by_rank(self) -> Tensor:
        return torch.stack([self._heard.trellis(automata).marginals() for automata in by_rank(self._weighted)[0]])

    @torch.no_grad()
    def _draw(self, count: int) -> RhythmReading:
        ranks, present = by_rank(self._weighted)
        readings, totals = [], []
        for rank, automata in enumerate(ranks):
            path, total = self._heard.trellis(automata).filter_and_sample(count)
            readings.append(reading_of(path, self._heard, automata, self.values.new_full((), rank)))
            totals.append(total)
        drawn = draw_index((torch.stack(totals) + present).T.expand(count, -1, -1))
        return _picked(_stacked(readings), drawn.unsqueeze(0), squeeze=True)

    def _log_prob(self, reading: RhythmReading) -> Tensor:
        values, shape = reading.values.to(self.values.device), self.evidence.intervals.shape
        if values.shape[-2:] != shape:
            raise InputError(f"a reading's values must end in the shape {list(shape)}, not {list(values.shape)}")
        joint = spelled(self._weighted, values, self.evidence.lengths) + self._heard.log_likelihood(values)
        return (joint - self.log_normaliser).where(joint > -torch.inf, -torch.inf)

    @torch.no_grad()
    def _encode(self, references: list[Transcription]) -> RhythmReading:
        # A reference may hold a value that no automaton plays, such as a quintuplet or bars of rest.
        wanted = written_values(references, self.evidence).unsqueeze(-1)
        distance = (self.values / wanted).log().abs()
        log_emit = -(distance + (distance > 1e-3))
        readings = []
        for rank, automata in enumerate(by_rank(self._weighted)[0]):
            batch = map_tensors(lambda table: _TIE_BREAK * table, AutomatonBatch.of(automata, self._heard.values))
            path = Trellis.plain(batch, log_emit, self.evidence.lengths).viterbi()
            readings.append(reading_of(path, self._heard, automata, self.values.new_full((), rank)))
        return best_of(_stacked(readings))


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
    ) -> None:
        super().__init__(fixed.evidence)
        self.draws, self.values, self.automata = draws, fixed.values, fixed.automata
        self._fixed, self._mode, self.diagnostics = fixed, mode, diagnostics or {}

    @property
    def mode(self) -> RhythmReading:
        return self._fixed.mode if self._mode is None else self._mode

    @cached_property
    def marginals(self) -> Tensor:  # type: ignore[override]
        symbols = torch.searchsorted(self.values, self.draws.values.permute(1, 2, 0).contiguous())
        like = self.draws.score
        counts = like.new_zeros(*symbols.shape[:2], len(self.values)).scatter_add_(
            -1, symbols, like.new_ones(symbols.shape)
        )
        return counts * inside(self.evidence.lengths, symbols.shape[1]).unsqueeze(-1) / len(like)

    def confidence(self, reading: RhythmReading) -> Tensor:
        """[B, T]: `RhythmPosterior.confidence`, under the tables' posterior means where they were learned."""
        return self._fixed.confidence(reading)

    def _draw(self, count: int) -> RhythmReading:
        held, size = self.draws.score.shape
        return _picked(self.draws, torch.randint(held, (count, size), device=self.values.device))


def best_of(readings: RhythmReading) -> RhythmReading:
    """Each piece's reading with the highest score among `readings` [N, B, ...]."""
    return _picked(readings, readings.score.argmax(0, keepdim=True), squeeze=True)


def _picked(readings: RhythmReading, index: Tensor, squeeze: bool = False) -> RhythmReading:
    """`readings` gathered along their first dimension by `index`, which has the dimensions of their `score`."""

    def pick(part: Tensor) -> Tensor:
        taken = part.take_along_dim(index.view(*index.shape, *[1] * (part.dim() - index.dim())), 0)
        return taken[0] if squeeze else taken

    return map_tensors(pick, readings)


def _stacked(readings: Sequence[RhythmReading]) -> RhythmReading:
    return map_tensors(lambda *parts: torch.stack(parts), *readings)
