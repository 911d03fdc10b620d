"""The posterior over melodies: exact under the pretrained tables, or as the draws of the Gibbs sampler."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.segments.block_chain import BlockChain
from mtlm.inference.segments.model import Segmentation, StepMarginals, path_log_weight, step_marginals
from mtlm.inference.segments.segment_chain import best_segmentation, sample_segmentations, segment_log_likelihood
from mtlm.language.melody import MelodyTables
from mtlm.music import Transcription
from mtlm.systems.singing.evidence import SingingEvidence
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

    Attributes:
        tables: [B, ...], those under which `mode` is the best melody.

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
        self.problem, self.tables, self._power = problem, tables, power
        self._weights = problem._replace(tables=tables).weights()

    @cached_property
    def mode(self) -> SingingReading:
        with torch.inference_mode():  # for speed
            path, total = best_segmentation(self._weights, self.problem.events)
        if not all(possible := total.isfinite().tolist()):
            raise PieceError(possible.index(False), "the language model allows no melody that the evidence allows")
        return SingingReading._make(map(torch.clone, path))

    def log_joint(self, reading: SingingReading) -> Tensor:
        """[..., B]: log P(reading, evidence) under `tables`."""
        # The copies may be kept for a backward pass, which a reading from inference mode may not.
        return path_log_weight(self._weights, self.problem.events, Segmentation._make(map(torch.clone, reading)))

    @cached_property
    def support(self) -> StepMarginals:
        """What the confidences are made from: marginals under the pretrained tables, without the previous pitch.

        A song's own tables have learned from these very notes, and would be too sure of them.
        """
        problem = self.problem.tempered(self._power)
        with torch.no_grad():
            return BlockChain(problem.events).marginals(problem.weights())


class ExactSingingPosterior(SingingPosterior):
    """Under the pretrained tables."""

    def __init__(self, evidence: SingingEvidence, problem: MelodyProblem, power: float) -> None:
        super().__init__(evidence, problem, problem.tables, power)
        self._normalisers: dict[bool, Tensor] = {}

    @property
    def log_normaliser(self) -> Tensor:
        # One that was first asked for without gradients must not stand in for one with them.
        if (tracked := torch.is_grad_enabled()) not in self._normalisers:
            self._normalisers[tracked] = segment_log_likelihood(self._weights, self.problem.events)
        return self._normalisers[tracked]

    @cached_property
    def marginals(self) -> Tensor:
        return step_marginals(segment_log_likelihood, self._weights, self.problem.events).covers

    def _draw(self, count: int) -> SingingReading:
        return SingingReading(*sample_segmentations(self._weights, self.problem.events, count))

    def _encode(self, references: list[Transcription]) -> SingingReading:
        starts, column = nearest_events(references, self.evidence, self.problem)
        return SingingReading(starts, column, torch.full_like(column, -1))

    def _log_prob(self, reading: SingingReading) -> Tensor:
        return self.log_joint(reading) - self.log_normaliser


class SampledSingingPosterior(SingingPosterior):
    """With each song's own tables. `draws` [N, B, T] holds the sampler's melodies."""

    def __init__(
        self, evidence: SingingEvidence, problem: MelodyProblem, power: float, tables: MelodyTables, draws: Segmentation
    ) -> None:
        super().__init__(evidence, problem, tables._replace(successions=problem.tables.successions), power)
        self.draws = SingingReading(*draws)

    @cached_property
    def marginals(self) -> Tensor:
        column, like = self.draws.column.permute(1, 2, 0), self.problem.events.scores[:, :, 0]
        return torch.zeros_like(like).scatter_add_(-1, column.clamp_min(0), (column >= 0).to(like)) / column.shape[-1]

    def _draw(self, count: int) -> SingingReading:
        """Each of the draws once, in a random order, before any of them again."""
        held, device = len(self.draws.starts), self.draws.starts.device
        chosen = torch.randperm(held, device=device)[torch.arange(count, device=device) % held]
        return SingingReading._make(part[chosen] for part in self.draws)

    def candidates(self, count: int) -> SingingReading:
        return self._draw(min(count, len(self.draws.starts)))
