"""P(f0 | notes on a grid of tatums). See docs/singing.md."""

from mtlm.observation.singing.f0 import F0Model, Singer, TatumFrames
from mtlm.observation.singing.finder import VoiceFinder

__all__ = ["F0Model", "Singer", "TatumFrames", "VoiceFinder"]
