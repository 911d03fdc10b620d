"""The language model of two-hand scores. See docs/piano.md."""

from mtlm.language.hands.model import BarModel, BarredOnsets

__all__ = ["BarModel", "BarredOnsets"]
