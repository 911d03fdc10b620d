"""Inference that knows no music: hidden chains, conjugate updates and a Gibbs driver. See docs/inference.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mtlm.inference.automaton import ArcGraph, WeightedAutomaton
from mtlm.inference.automaton_batch import AutomatonBatch
from mtlm.inference.chain import (
    expected_transitions,
    filter_and_sample,
    forward_backward,
    log_likelihood,
    posteriors,
    sample_paths,
    viterbi,
)
from mtlm.inference.checks import ImpossibleSequenceError
from mtlm.inference.mcmc import GibbsResult, gibbs, r_hat
from mtlm.inference.particles import particle_filter
from mtlm.inference.semi_markov import SemiMarkov
from mtlm.inference.semirings import MAX, SUM, Semiring
from mtlm.inference.structured import Banded, Composed, Factored, Sparse
from mtlm.inference.switching import Switching
from mtlm.inference.transitions import Dense, TimeVarying, Transition
from mtlm.inference.trellis import Trellis
from mtlm.inference.trellis_step import TrellisPath

if TYPE_CHECKING:
    from mtlm.inference.conjugate import Beta, Dirichlet
    from mtlm.inference.distribution import MarkovChain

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
    "Switching",
    "TimeVarying",
    "Transition",
    "Trellis",
    "TrellisPath",
    "WeightedAutomaton",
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
_NEED_PYRO = {"Beta": "conjugate", "Dirichlet": "conjugate", "MarkovChain": "distribution"}


def __getattr__(name: str) -> Any:
    if name not in _NEED_PYRO:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_NEED_PYRO[name]}"), name)
