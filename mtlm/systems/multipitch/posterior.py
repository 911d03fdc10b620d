"""The exact posterior over every key's states: one linear-chain CRF for each key of each piece."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm import inference
from mtlm.errors import InputError
from mtlm.inference.ragged import inside
from mtlm.language.note_states import nearest_states, path_log_weight
from mtlm.music import Transcription
from mtlm.systems.multipitch.evidence import MultipitchEvidence
from mtlm.systems.stages import Posterior

_MOST_CELLS = 3_000_000
"""Pieces times keys times frames in one search or draw, which bounds its memory."""


class MultipitchReading(NamedTuple):
    """One set of notes for each piece."""

    states: Tensor
    """[B, T, keys]: `OFF`, `STRIKE`, `ON` or `RELEASE` of `mtlm.language.note_chain`, and -1 past a piece's end."""


class MultipitchPosterior(Posterior[MultipitchEvidence, MultipitchReading]):
    """P(states | evidence), proportional to the chain's probability of the states times their emissions.

    `marginals` are [B, T, keys, 4]. `log_prob` takes any notes, as the nearest states that the chain allows.

    Args:
        evidence: what the emissions were made from.
        log_init, log_trans: the chain, [4] and [4, 4], or [keys, 4] and [keys, 4, 4].
        log_emit: [B, keys, T, 4].

    Example:
        >>> from mtlm.systems.multipitch import NoteDecoder
        >>> posterior = NoteDecoder(hop_s=0.02)(torch.rand(2, 30, 5), torch.rand(2, 30, 5))
        >>> posterior.marginals.shape, posterior.log_prob(posterior.sample((3,))).shape
        (torch.Size([2, 30, 5, 4]), torch.Size([3, 2]))
    """

    def __init__(self, evidence: MultipitchEvidence, log_init: Tensor, log_trans: Tensor, log_emit: Tensor) -> None:
        super().__init__(evidence)
        self.log_init, self.log_trans, self.log_emit = log_init, log_trans, log_emit
        self._lengths = evidence.lengths[:, None]

    @cached_property
    def mode(self) -> MultipitchReading:  # type: ignore[override]
        keys = self.log_emit.shape[1]
        size, paths = max(1, _MOST_CELLS * keys // self.log_emit.shape[:-1].numel()), []
        for group in (slice(start, start + size) for start in range(0, keys, size)):
            log_trans = self.log_trans[group] if self.log_trans.dim() == 3 else self.log_trans
            chain = self.log_init.expand(keys, -1)[group], log_trans, self.log_emit[:, group]
            paths.append(inference.viterbi(*chain, self._lengths).path)
        return MultipitchReading(torch.cat(paths, 1).mT)

    @property
    def log_normaliser(self) -> Tensor:
        return inference.log_likelihood(self.log_init, self.log_trans, self.log_emit, self._lengths).sum(-1)

    @cached_property
    def marginals(self) -> Tensor:  # type: ignore[override]
        return inference.posteriors(self.log_init, self.log_trans, self.log_emit, self._lengths).transpose(1, 2)

    def log_weight(self, reading: MultipitchReading) -> Tensor:
        """[..., B]: `log_prob` plus `log_normaliser`, without the cost of either."""
        return self._score(reading, self.log_emit).sum(-1)

    def candidates(self, count: int) -> MultipitchReading:
        return self._draw(count, torch.int8)

    def _draw(self, count: int, dtype: torch.dtype = torch.long) -> MultipitchReading:
        size = max(1, _MOST_CELLS // self.log_emit.shape[:-1].numel())
        chain = self.log_init, self.log_trans, self.log_emit, self._lengths
        sizes = (min(size, count - start) for start in range(0, count, size))
        return MultipitchReading(torch.cat([inference.sample_paths(*chain, num_samples=n).to(dtype) for n in sizes]).mT)

    def _encode(self, references: list[Transcription]) -> MultipitchReading:
        evidence, pieces = self.evidence, [reference.notes for reference in references]
        states = nearest_states(
            pieces, evidence.lengths, evidence.hop_s, evidence.pitches, self.log_init, self.log_trans
        )
        return MultipitchReading(pad(states, (0, 0, 0, self.log_emit.shape[2] - states.shape[1]), value=-1))

    def _log_prob(self, reading: MultipitchReading) -> Tensor:
        # Against each frame's best state the two terms stay small, so that float32 keeps their difference.
        log_emit = self.log_emit - self.log_emit.detach().amax(-1, keepdim=True)
        total = inference.log_likelihood(self.log_init, self.log_trans, log_emit, self._lengths)
        return (self._score(reading, log_emit) - total).sum(-1)

    def _score(self, reading: MultipitchReading | Tensor, log_emit: Tensor) -> Tensor:
        """The log weight [..., B, keys] of each key's path."""
        states, lengths = reading.states if isinstance(reading, MultipitchReading) else reading, self.evidence.lengths
        if not isinstance(states, Tensor) or states.shape[-3:] != self.evidence.sounding.shape:
            shape = ", ".join(map(str, self.evidence.sounding.shape))
            raise InputError(f"a reference is the Notes of each piece, or a reading whose states are [..., {shape}]")
        prior = path_log_weight(self.log_init, self.log_trans, states, lengths)
        active = inside(self._lengths, states.shape[-2])
        path = states.mT.long().where(active, 0)
        emitted = log_emit.expand(*path.shape, -1).gather(-1, path[..., None]).squeeze(-1)
        return prior + emitted.where(active, 0).sum(-1)
