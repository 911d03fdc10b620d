"""Singing on a beat grid, with patterns learned from the song itself. See docs/singing.md."""

from mtlm.systems.singing.transcriber import SingingTranscriber

__all__ = ["SingingTranscriber"]
