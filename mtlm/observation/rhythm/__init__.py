"""Models of how written rhythm is played. See docs/rhythm.md."""

from mtlm.observation.rhythm.cues import CueNetwork
from mtlm.observation.rhythm.timing import ExpressiveTiming, GaussianTiming, Timing

__all__ = ["CueNetwork", "ExpressiveTiming", "GaussianTiming", "Timing"]
