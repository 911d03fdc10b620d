"""The system of Ojima, Nakamura, Itoyama and Yoshii (ISMIR 2016), and its baseline. See docs/masked_nmf.md."""

from mtlm.systems.multipitch.paper.evidence import HarmonicEvidence
from mtlm.systems.multipitch.paper.methods import MultiplicativeUpdates
from mtlm.systems.multipitch.paper.posterior import RollPosterior
from mtlm.systems.multipitch.paper.transcriber import MaskedNMFTranscriber, ThresholdedNMFTranscriber

__all__ = [
    "HarmonicEvidence",
    "MaskedNMFTranscriber",
    "MultiplicativeUpdates",
    "RollPosterior",
    "ThresholdedNMFTranscriber",
]
