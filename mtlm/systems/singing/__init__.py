"""Singing on a beat grid, with patterns learned from the song itself. See docs/singing.md."""

from mtlm.systems.singing.evidence import SingingEvidence
from mtlm.systems.singing.posterior import SingingPosterior, SingingReading
from mtlm.systems.singing.transcriber import SingingTranscriber

__all__ = ["SingingEvidence", "SingingPosterior", "SingingReading", "SingingTranscriber"]
