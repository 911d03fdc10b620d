"""The five transcribers, one sub-package each, and their common base."""

from mtlm.systems.base import Gibbs, Method, Transcriber, Viterbi

__all__ = ["SYSTEMS", "Gibbs", "Method", "Transcriber", "Viterbi"]

SYSTEMS = ("rhythm", "singing", "voice", "multipitch", "sequencer")
