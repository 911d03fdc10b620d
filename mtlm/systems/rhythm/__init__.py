"""A played melody to a score. See docs/rhythm.md."""

from mtlm.systems.rhythm.cues import train_cues
from mtlm.systems.rhythm.particles import Particles
from mtlm.systems.rhythm.transcriber import RhythmTranscriber

__all__ = ["Particles", "RhythmTranscriber", "train_cues"]
