"""Which notes follow and sound with which, in this key, and after what this piece has already played."""

from mtlm.networks.note_context.model import NoteContext

__all__ = ["NoteContext"]
