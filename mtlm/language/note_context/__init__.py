"""A released import path. Its names are now in `mtlm.networks`."""

from mtlm.moved import re_exports

__all__ = ["NoteContext"]

__getattr__ = re_exports(__name__)
