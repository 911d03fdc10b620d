"""Inference that knows no music: hidden chains, conjugate updates and a Gibbs driver. See docs/inference.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mtlm.inference.automata.automaton import ArcGraph, WeightedAutomaton
from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.automata.particles import particle_filter
from mtlm.inference.automata.trellis import Trellis
from mtlm.inference.automata.trellis_step import TrellisPath
from mtlm.inference.chains.chain import (
    expected_transitions,
    filter_and_sample,
    forward_backward,
    log_likelihood,
    posteriors,
    sample_paths,
    viterbi,
)
from mtlm.inference.chains.problem import ImpossibleSequenceError
from mtlm.inference.chains.structured import Banded, Composed, Factored, Sparse
from mtlm.inference.chains.switching import Switching
from mtlm.inference.chains.transitions import Dense, TimeVarying, Transition
from mtlm.inference.sampling.mcmc import GibbsResult, gibbs, r_hat
from mtlm.inference.sampling.trace import Trace, effective_sample_size
from mtlm.inference.segments.semi_markov import SemiMarkov
from mtlm.inference.semirings import MAX, SUM, Semiring
from mtlm.inference.stepwise import Stepwise

if TYPE_CHECKING:
    from mtlm.inference.chains.distribution import MarkovChain
    from mtlm.inference.sampling.conjugate import Beta, Dirichlet

__all__ = [
    "MAX",
    "SUM",
    "ArcGraph",
    "AutomatonBatch",
    "Banded",
    "Beta",
    "Composed",
    "Dense",
    "Dirichlet",
    "Factored",
    "GibbsResult",
    "ImpossibleSequenceError",
    "MarkovChain",
    "SemiMarkov",
    "Semiring",
    "Sparse",
    "Stepwise",
    "Switching",
    "TimeVarying",
    "Trace",
    "Transition",
    "Trellis",
    "TrellisPath",
    "WeightedAutomaton",
    "effective_sample_size",
    "expected_transitions",
    "filter_and_sample",
    "forward_backward",
    "gibbs",
    "log_likelihood",
    "particle_filter",
    "posteriors",
    "r_hat",
    "sample_paths",
    "viterbi",
]

# Pyro is slow to import, and decoding does not need it.
_NEED_PYRO = {"Beta": "sampling.conjugate", "Dirichlet": "sampling.conjugate", "MarkovChain": "chains.distribution"}


def __getattr__(name: str) -> Any:
    if name not in _NEED_PYRO:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_NEED_PYRO[name]}"), name)
