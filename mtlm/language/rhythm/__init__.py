"""Language models of written rhythm. See docs/rhythm.md."""

from mtlm.language.rhythm.automaton import Automaton, Graph
from mtlm.language.rhythm.base import BayesianRhythmModel, RhythmModel
from mtlm.language.rhythm.context import ContextModel
from mtlm.language.rhythm.markov import MarkovModel
from mtlm.language.rhythm.metrical import MetricalModel
from mtlm.language.rhythm.patterns import PatternModel
from mtlm.language.rhythm.rhythm import TICKS, Rhythm
from mtlm.language.rhythm.tokens import rhythm_tokens

__all__ = [
    "TICKS",
    "Automaton",
    "BayesianRhythmModel",
    "ContextModel",
    "Graph",
    "MarkovModel",
    "MetricalModel",
    "PatternModel",
    "Rhythm",
    "RhythmModel",
    "rhythm_tokens",
]
