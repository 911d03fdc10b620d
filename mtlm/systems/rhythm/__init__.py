"""A played melody to a score. See docs/rhythm.md."""

from mtlm.systems.rhythm.transcriber import RhythmTranscriber

__all__ = ["RhythmTranscriber"]
