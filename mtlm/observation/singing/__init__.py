"""P(f0 | notes on a grid of tatums). See docs/singing.md."""

from mtlm.moved import re_exports
from mtlm.observation.singing.f0 import F0Model, Singer, TatumFrames

__all__ = ["F0Model", "Singer", "TatumFrames", "VoiceFinder"]

__getattr__ = re_exports(__name__)
