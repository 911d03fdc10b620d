"""Evidence for each piano key: adapted attack and decay templates, read by a small network."""

from mtlm.observation.piano.model import Evidence, PianoModel

__all__ = ["Evidence", "PianoModel"]
