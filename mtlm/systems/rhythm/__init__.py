"""A played melody to a score. See docs/rhythm.md."""

from mtlm.moved import re_exports
from mtlm.systems.rhythm.evidence import RhythmEvidence
from mtlm.systems.rhythm.methods import Particles
from mtlm.systems.rhythm.neural import NeuralRhythmModel
from mtlm.systems.rhythm.posterior import RhythmPosterior, RhythmReading, SampledRhythmPosterior
from mtlm.systems.rhythm.transcriber import LineTranscriber

__all__ = [
    "LineTranscriber",
    "NeuralRhythmModel",
    "Particles",
    "RhythmEvidence",
    "RhythmPosterior",
    "RhythmReading",
    "RhythmTranscriber",
    "SampledRhythmPosterior",
    "train_cues",
]

__getattr__ = re_exports(__name__)
