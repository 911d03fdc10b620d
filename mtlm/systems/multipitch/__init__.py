"""Polyphonic audio to notes and chords. See docs/multipitch.md."""

from mtlm.systems.multipitch.paper import MaskedNMFTranscriber, MultiplicativeUpdates, ThresholdedNMFTranscriber
from mtlm.systems.multipitch.transcriber import MultipitchTranscriber

__all__ = ["MaskedNMFTranscriber", "MultipitchTranscriber", "MultiplicativeUpdates", "ThresholdedNMFTranscriber"]
