"""Gibbs sampling and MAP updates for the joint model of Ojima et al. (ISMIR 2016): masked NMF under a chord HMM.

    chords z[t] ~ Markov chain,   S[k, t] ~ Bernoulli(pi[z[t], k]),   X[f, t] ~ Poisson(sum_k W[f, k] H[k, t] S[k, t])

A sweep updates the chords given the mask S, then their tables (pi and the transitions), and then S, H and W.

Shapes: B pieces, F bins, K pitches, T frames. `...` is [B], or [chains, B] in Gibbs sampling.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import Trace, filter_and_sample, gibbs, viterbi
from mtlm.inference.ragged import map_tensors
from mtlm.language.chords import ChordModel, ChordTables
from mtlm.observation.masked_nmf import MaskedFactors, MaskedNMF
from mtlm.systems import Gibbs
from mtlm.systems.multipitch.paper.evidence import LOWEST_PITCH
from mtlm.systems.multipitch.paper.posterior import RollDraws

# Set by hand.
_PATIENCE = 10
"""The sweeps over which the best log-likelihood must rise for sampling to go on."""
_MOST_KEPT = 100
"""The rolls of at most so many sweeps are kept as draws."""


class JointState(NamedTuple):
    """All unknowns. The pieces lead every tensor, and in Gibbs sampling the chains come before them."""

    factors: MaskedFactors
    tables: ChordTables
    path: Tensor | None = None
    """[..., T]: z, or -1 past the end. A sweep finds it first, so a starting state needs none."""


class JointModel(NamedTuple):
    """The two halves of the model, the weight `alpha` of the chords on the mask, and the pieces' frames [B]."""

    acoustic: MaskedNMF
    language: ChordModel
    alpha: float
    lengths: Tensor

    def gibbs_sweep(self, counts: Tensor, state: JointState) -> tuple[JointState, Tensor]:
        """The next state given whole `counts` [..., F, T], and its log-likelihood [...]."""
        roll = as_roll(state.factors.mask)  # [..., T, 128]
        path = filter_and_sample(*self.language.chain(roll, state.tables), self.lengths, check=False).path
        # Each piece has tables of its own, so it is a corpus of one.
        tables = self.language.sample_tables(roll.unsqueeze(-3), path.unsqueeze(-2))
        factors = self._factorise(counts, state.factors, path, tables, draw=True)
        return JointState(factors, tables, path), self.acoustic.log_likelihood(counts, factors, self.lengths)

    def best_sweep(self, counts: Tensor, state: JointState) -> JointState:
        """The Viterbi chords under fixed tables, then the best mask and multiplicative updates of the factors."""
        roll = as_roll(state.factors.mask)
        path = viterbi(*self.language.chain(roll, state.tables), self.lengths, check=False).path
        factors = self._factorise(counts, state.factors, path, state.tables, draw=False)
        return JointState(factors, state.tables, path)

    def sample(
        self, counts: Tensor, start: JointState, method: Gibbs, tolerance: float | None, progress: bool
    ) -> tuple[JointState, RollDraws, dict[str, Tensor]]:
        """For `counts` [B, F, T]: each piece's most likely sample, its draws, and its sweeps and R-hat [B].

        A piece stops once ten sweeps raise its best log-likelihood by less than `tolerance` for each count.
        """
        # Rounding the running sum keeps the mass of the many bins that lie under half a count.
        whole = pad(counts.cumsum(1).round(), (0, 0, 1, 0)).diff(dim=1).clamp(min=0)  # [B, F, T]

        kept = []  # rolls [chains, B, T, K]
        stride = math.ceil(method.sweeps / _MOST_KEPT)
        done = itertools.count()

        def sweep(state: JointState) -> tuple[JointState, Tensor]:
            state, log_likelihood = self.gibbs_sweep(whole, state)
            if next(done) % stride == 0:
                kept.append(state.factors.mask.mT > 0)
            return state, log_likelihood

        run = gibbs(
            sweep,
            map_tensors(lambda value: value.expand(method.chains, *value.shape), start),
            method.sweeps,
            patience=None if tolerance is None else _PATIENCE,
            tolerance=(tolerance or 0) * whole.sum((1, 2)),
            progress=progress,
        )
        assert run.sweeps is not None

        trace = Trace(run.trace, tuple(run.sweeps.tolist()))
        kept_before_stop = (run.sweeps - 1) // stride + 1
        draws = RollDraws(torch.stack(kept), kept_before_stop, trace)
        return run.best, draws, {"sweeps": run.sweeps, "r_hat": trace.r_hat}

    def _factorise(
        self, counts: Tensor, factors: MaskedFactors, path: Tensor, tables: ChordTables, draw: bool
    ) -> MaskedFactors:
        """One sweep of the NMF, with the prior log odds that the chords `path` [..., T] give the mask."""
        log_odds = self.language.pitch_log_odds(path, tables).narrow(-1, LOWEST_PITCH, self.acoustic.pitches)
        by_pitch = log_odds.mT.contiguous()  # [..., K, T]
        return self.acoustic.sweep(counts, factors, by_pitch, alpha=self.alpha, draw=draw, lengths=self.lengths)


def as_roll(mask: Tensor) -> Tensor:
    """A mask [..., K, T] from `LOWEST_PITCH` upwards as a piano roll [..., T, 128]."""
    return pad(mask.mT, (LOWEST_PITCH, 128 - LOWEST_PITCH - mask.shape[-2]))
