"""A hummed or sung tune to a score, with no beat given. See docs/voice.md."""

from mtlm.systems.voice.methods import ReversibleJump, Rounding
from mtlm.systems.voice.transcriber import VoiceTranscriber

__all__ = ["ReversibleJump", "Rounding", "VoiceTranscriber"]
