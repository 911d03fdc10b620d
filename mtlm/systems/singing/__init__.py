"""Singing on a beat grid, with patterns learned from the song itself. See docs/singing.md."""

from mtlm.moved import re_exports
from mtlm.systems.singing.evidence import SingingEvidence
from mtlm.systems.singing.neural import NeuralMelodyModel
from mtlm.systems.singing.posterior import SingingPosterior, SingingReading
from mtlm.systems.singing.transcriber import SungMelodyTranscriber

__all__ = [
    "NeuralMelodyModel",
    "SingingEvidence",
    "SingingPosterior",
    "SingingReading",
    "SingingTranscriber",
    "SungMelodyTranscriber",
]

__getattr__ = re_exports(__name__)
