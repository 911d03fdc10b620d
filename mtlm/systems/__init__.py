"""The five transcribers, one sub-package each, and their common base."""

from mtlm.systems.base import Gibbs, Method, Transcriber, Viterbi

__all__ = ["Gibbs", "Method", "Transcriber", "Viterbi"]
