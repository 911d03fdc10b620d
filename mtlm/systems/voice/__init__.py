"""A hummed or sung tune to a score, with no beat given. See docs/voice.md."""

from mtlm.moved import re_exports
from mtlm.systems.voice.evidence import VoiceEvidence
from mtlm.systems.voice.methods import ReversibleJump, Rounding
from mtlm.systems.voice.posterior import VoicePosterior
from mtlm.systems.voice.reading import VoiceReading
from mtlm.systems.voice.transcriber import SoloVoiceTranscriber

__all__ = [
    "ReversibleJump",
    "Rounding",
    "SoloVoiceTranscriber",
    "VoiceEvidence",
    "VoicePosterior",
    "VoiceReading",
    "VoiceTranscriber",
]

__getattr__ = re_exports(__name__)
