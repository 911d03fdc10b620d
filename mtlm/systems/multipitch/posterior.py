"""The exact posterior over every key's states: one linear-chain CRF for each key of each piece.

    log P(states of a key) = log_init[s_0] + sum_t log_trans[s_(t-1), s_t] + sum_t log_emit[t, s_t] - log Z

The 4 states of a key are off, strike (a note's first frame), on and release. `log_trans` says which may follow which;
see `mtlm.language.note_chain`. Shapes: B pieces, T frames.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm import inference
from mtlm.errors import InputError
from mtlm.inference.chains.best import best_combinations, best_paths
from mtlm.inference.chains.problem import Problem, prepare
from mtlm.inference.chains.tables import chain_tables
from mtlm.inference.loglinear import LogLinear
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
        self.log_init = log_init
        self.log_trans = log_trans
        self.log_emit = log_emit
        self._lengths = evidence.lengths[:, None]  # [B, 1], the same for every key

    @cached_property
    def mode(self) -> MultipitchReading:  # type: ignore[override]
        """The Viterbi states [B, T, keys], found for a group of keys at a time."""
        keys = self.log_emit.shape[1]
        cells = self.log_emit.shape[:-1].numel()
        keys_at_once = max(1, _MOST_CELLS * keys // cells)

        paths = []
        for start in range(0, keys, keys_at_once):
            group = slice(start, start + keys_at_once)
            log_init = self.log_init.expand(keys, -1)[group]
            log_trans = self.log_trans[group] if self.log_trans.dim() == 3 else self.log_trans
            best = inference.viterbi(log_init, log_trans, self.log_emit[:, group], self._lengths)
            paths.append(best.path)  # [B, keys of the group, T]
        return MultipitchReading(torch.cat(paths, 1).mT)

    @property
    def log_normaliser(self) -> Tensor:
        """[B]: log Z, summed over the keys."""
        return inference.log_likelihood(self.log_init, self.log_trans, self.log_emit, self._lengths).sum(-1)

    @property
    def marginals(self) -> Tensor:
        """[B, T, keys, 4]: the probability of each state, by forward-backward."""
        return self._with_gradient(self._marginals).transpose(1, 2)

    def entropy(self) -> Tensor:
        return super().entropy().sum(-1)  # The keys are independent.

    def log_weight(self, reading: MultipitchReading) -> Tensor:
        """[..., B]: the unnormalised log probability, `log_prob` plus `log_normaliser`, without the cost of either."""
        return self._score(reading, self.log_emit).sum(-1)

    def candidates(self, count: int) -> MultipitchReading:
        """`count` draws [count, B, T, keys], as int8 to save memory."""
        return self._draw(count, torch.int8)

    @cached_property
    def _marginals(self) -> Tensor:
        return inference.posteriors(self.log_init, self.log_trans, self.log_emit, self._lengths)

    def _problem(self) -> Problem:
        return prepare(self.log_init, self.log_trans, self.log_emit, self._lengths, check=False)

    def _log_linear(self) -> LogLinear:
        """A batch [B, keys] of chains."""
        return chain_tables(self._problem(), inference.log_likelihood)

    def _kl(self, other: "MultipitchPosterior") -> Tensor:
        if (self.evidence.hop_s, self.evidence.pitches) != (other.evidence.hop_s, other.evidence.pitches):
            raise InputError("a KL divergence needs two posteriors with the same hop and the same pitches")
        return super()._kl(other).sum(-1)

    def _topk(self, k: int) -> tuple[MultipitchReading, Tensor]:
        """The best readings are among the combinations of each key's k best paths."""
        paths = best_paths(self._problem(), k).mT  # [k, B, T, keys]
        exists = paths[:, :, 0] >= 0
        paths = paths.where(exists.unsqueeze(2), paths[:1])
        with torch.no_grad():
            scores = self._score(paths, self.log_emit.double()).where(exists, -torch.inf)
            chosen = best_combinations(scores)  # [k, B, keys]

        readings = MultipitchReading(paths.take_along_dim(chosen.unsqueeze(2), 0))
        return readings, self._log_prob(readings).where(exists.gather(0, chosen).all(-1), -torch.inf)

    def _draw(self, count: int, dtype: torch.dtype = torch.long) -> MultipitchReading:
        """Exact draws [count, B, T, keys], a few at a time."""
        cells = self.log_emit.shape[:-1].numel()
        draws_at_once = max(1, _MOST_CELLS // cells)
        sizes = [min(draws_at_once, count - start) for start in range(0, count, draws_at_once)]

        chain = (self.log_init, self.log_trans, self.log_emit, self._lengths)
        paths = [inference.sample_paths(*chain, num_samples=size).to(dtype) for size in sizes]
        return MultipitchReading(torch.cat(paths).mT)

    def _encode(self, references: list[Transcription]) -> MultipitchReading:
        """The states [B, T, keys] that the chain allows and that are nearest to each reference's notes."""
        evidence = self.evidence
        pieces = evidence.without_ring([reference.notes for reference in references])
        states = nearest_states(
            pieces, evidence.lengths, evidence.hop_s, evidence.pitches, self.log_init, self.log_trans
        )
        missing_frames = self.log_emit.shape[2] - states.shape[1]
        return MultipitchReading(pad(states, (0, 0, 0, missing_frames), value=-1))

    def _log_prob(self, reading: MultipitchReading) -> Tensor:
        """[..., B]: the normalised log probability of the states [..., B, T, keys]."""
        # Against each frame's best state the two terms stay small, so that float32 keeps their difference.
        log_emit = self.log_emit - self.log_emit.detach().amax(-1, keepdim=True)
        log_z = inference.log_likelihood(self.log_init, self.log_trans, log_emit, self._lengths)  # [B, keys]
        return (self._score(reading, log_emit) - log_z).sum(-1)

    def _score(self, reading: MultipitchReading | Tensor, log_emit: Tensor) -> Tensor:
        """The log weight [..., B, keys] of each key's path in the states [..., B, T, keys]."""
        states = reading.states if isinstance(reading, MultipitchReading) else reading
        if not isinstance(states, Tensor) or states.shape[-3:] != self.evidence.sounding.shape:
            shape = ", ".join(map(str, self.evidence.sounding.shape))
            raise InputError(f"a reference is the Notes of each piece, or a reading whose states are [..., {shape}]")

        log_prior = path_log_weight(self.log_init, self.log_trans, states, self.evidence.lengths)
        active = inside(self._lengths, states.shape[-2])  # [B, 1, T]
        path = states.mT.long().where(active, 0)  # [..., B, keys, T]
        emitted = log_emit.expand(*path.shape, -1).gather(-1, path[..., None]).squeeze(-1)
        return log_prior + emitted.where(active, 0).sum(-1)
