"""One sweep of the paper's joint model: chords, their parameters, and the masked factorisation under them."""

from typing import NamedTuple

from torch import Tensor

from mtlm.inference import filter_and_sample, viterbi
from mtlm.language.chords import ChordHMM, ChordTables
from mtlm.observation.masked_nmf import MaskedFactors, MaskedNMF
from mtlm.systems.multipitch.paper_front import LOWEST_PITCH, as_roll


class JointState(NamedTuple):
    """All unknowns. In Gibbs sampling the chains lead every tensor."""

    factors: MaskedFactors
    tables: ChordTables
    path: Tensor | None = None
    """[..., T]: z. A sweep finds it first, so a starting state needs none."""


def gibbs_sweep(
    acoustic: MaskedNMF, language: ChordHMM, counts: Tensor, state: JointState, alpha: float = 1.0
) -> tuple[JointState, Tensor]:
    """The next state given whole `counts` [..., F, T], and its log-likelihood [chains]."""
    roll = as_roll(state.factors.mask)
    path = filter_and_sample(*language.chain(roll, state.tables), check=False).path
    tables = language.sample_tables(roll[:, None], path[:, None])
    factors = acoustic.sweep(counts, state.factors, _log_odds(acoustic, language, path, tables), alpha=alpha)
    return JointState(factors, tables, path), acoustic.log_likelihood(counts, factors)


def best_sweep(
    acoustic: MaskedNMF, language: ChordHMM, counts: Tensor, state: JointState, alpha: float = 1.0
) -> JointState:
    """The Viterbi chords under fixed tables, then the best mask and multiplicative updates of the factors."""
    path = viterbi(*language.chain(as_roll(state.factors.mask), state.tables), check=False).path
    log_odds = _log_odds(acoustic, language, path, state.tables)
    return JointState(acoustic.sweep(counts, state.factors, log_odds, alpha=alpha, draw=False), state.tables, path)


def _log_odds(acoustic: MaskedNMF, language: ChordHMM, path: Tensor, tables: ChordTables) -> Tensor:
    return language.pitch_log_odds(path, tables).narrow(-1, LOWEST_PITCH, acoustic.pitches).mT.contiguous()
