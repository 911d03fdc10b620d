"""Evidence for each piano key: adapted attack and decay templates, read by a small network."""

from mtlm.networks.piano.model import KeyOdds, PianoModel

__all__ = ["KeyOdds", "PianoModel"]
