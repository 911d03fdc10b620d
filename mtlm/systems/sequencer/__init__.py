"""The inverse sequencer: which library sound plays when. See docs/sequencer.md."""

from mtlm.systems.sequencer.evidence import SequencerEvidence
from mtlm.systems.sequencer.methods import PosteriorMode, Pursuit
from mtlm.systems.sequencer.posterior import SequencerPosterior, SequencerReading
from mtlm.systems.sequencer.transcriber import SequencerTranscriber

__all__ = [
    "PosteriorMode",
    "Pursuit",
    "SequencerEvidence",
    "SequencerPosterior",
    "SequencerReading",
    "SequencerTranscriber",
]
