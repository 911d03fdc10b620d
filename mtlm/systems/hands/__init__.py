"""A piano performance to a score on two staves. See docs/piano.md."""

from mtlm.moved import re_exports
from mtlm.systems.hands.decoding import HandsWeights
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.hands.posterior import HandsPosterior, HandsReading
from mtlm.systems.hands.transcriber import TwoHandTranscriber

__all__ = ["HandsEvidence", "HandsPosterior", "HandsReading", "HandsTranscriber", "HandsWeights", "TwoHandTranscriber"]

__getattr__ = re_exports(__name__)
