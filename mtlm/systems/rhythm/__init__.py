"""A played melody to a score. See docs/rhythm.md."""

from mtlm.systems.rhythm.cues import train_cues
from mtlm.systems.rhythm.evidence import RhythmEvidence
from mtlm.systems.rhythm.methods import Particles
from mtlm.systems.rhythm.posterior import RhythmPosterior, RhythmReading, SampledRhythmPosterior
from mtlm.systems.rhythm.transcriber import RhythmTranscriber

__all__ = [
    "Particles",
    "RhythmEvidence",
    "RhythmPosterior",
    "RhythmReading",
    "RhythmTranscriber",
    "SampledRhythmPosterior",
    "train_cues",
]
