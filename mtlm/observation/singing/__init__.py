"""P(f0 | notes on a grid of tatums). See docs/singing.md."""

from mtlm.observation.singing.f0 import F0Model, Singer, TatumFrames

__all__ = ["F0Model", "Singer", "TatumFrames"]
