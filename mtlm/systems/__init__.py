"""The transcribers, one sub-package each, and their common base. None imports another: `mtlm.pipelines` joins them."""

from mtlm.systems.base import Transcriber
from mtlm.systems.methods import Beam, Gibbs, Method, Viterbi
from mtlm.systems.stages import EvidenceBatch, Posterior

__all__ = ["SYSTEMS", "Beam", "EvidenceBatch", "Gibbs", "Method", "Posterior", "Transcriber", "Viterbi"]

SYSTEMS = ("rhythm", "singing", "voice", "multipitch", "sequencer")
