"""Prepared libraries, kept for as long as they are of use."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.library import read_library, sound_files
from mtlm.observation.sequencer import Library
from mtlm.systems.sequencer.dictionary import Dictionary

LibrarySource = Library | str | os.PathLike[str]


class DictionaryCache:
    """Holds the dictionary last asked for, and finds any other that a waiting recording still holds."""

    def __init__(self) -> None:
        self._living: WeakValueDictionary[Hashable, Dictionary] = WeakValueDictionary()
        self._last: Dictionary | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of a model starts with an empty cache.
        return DictionaryCache, ()

    def get(self, library: LibrarySource | None, like: Tensor, compression: float) -> Dictionary:
        """The dictionary of `library`, made anew if its files have changed."""
        if not isinstance(library, Library | str | os.PathLike):
            raise InputError("the sequencer needs its sounds: pass a folder or a Library as library")
        sounds = library if isinstance(library, Library) else tuple(_stamp(file) for file in sound_files(library))
        key = (sounds, like.device, like.dtype, compression)
        # If it is not there, the old one goes before the new one is made.
        self._last = self._living.get(key)
        if self._last is None:
            library = library if isinstance(library, Library) else read_library(library)
            self._last = self._living[key] = Dictionary(library, like, compression)
        return self._last


def _stamp(file: Path) -> tuple[Path, int, int] | None:
    """What changes when a file does. One that cannot be reached is left for the reader to report."""
    try:
        status = file.stat()
    except OSError:
        return None
    return file.resolve(), status.st_size, status.st_mtime_ns
