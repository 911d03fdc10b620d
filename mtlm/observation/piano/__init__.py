"""Evidence for each piano key: adapted attack and decay templates, read by a small network."""

from mtlm.observation.piano.model import KeyOdds, PianoModel

Evidence = KeyOdds
"""Its name in release 0.1."""

__all__ = ["Evidence", "KeyOdds", "PianoModel"]
