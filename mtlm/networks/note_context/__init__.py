"""A language model of polyphony, which rescores candidate notes by their neighbours, the key and repeated passages."""

from mtlm.networks.note_context.model import NoteContext

__all__ = ["NoteContext"]
