"""Polyphonic audio to notes and chords. See docs/multipitch.md, and docs/decode.md for a network of your own."""

from mtlm.systems.multipitch.decoder import NoteDecoder
from mtlm.systems.multipitch.evidence import MultipitchEvidence
from mtlm.systems.multipitch.paper import MaskedNMFTranscriber, MultiplicativeUpdates, ThresholdedNMFTranscriber
from mtlm.systems.multipitch.posterior import MultipitchPosterior, MultipitchReading
from mtlm.systems.multipitch.transcriber import MultipitchTranscriber

__all__ = [
    "MaskedNMFTranscriber",
    "MultipitchEvidence",
    "MultipitchPosterior",
    "MultipitchReading",
    "MultipitchTranscriber",
    "MultiplicativeUpdates",
    "NoteDecoder",
    "ThresholdedNMFTranscriber",
]
