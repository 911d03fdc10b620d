"""Models of how written rhythm is played. See docs/rhythm.md."""

from mtlm.moved import re_exports
from mtlm.observation.rhythm.timing import ExpressiveTiming, GaussianTiming, Timing

__all__ = ["CueNetwork", "ExpressiveTiming", "GaussianTiming", "Timing"]

__getattr__ = re_exports(__name__)
