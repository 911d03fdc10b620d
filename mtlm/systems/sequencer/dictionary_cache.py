"""A cache of `Dictionary` objects, so that a library of sounds is read and analysed once for many recordings."""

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
    """Keeps the dictionary last asked for, and weak references to any other that a recording still uses."""

    def __init__(self) -> None:
        self._in_use: WeakValueDictionary[Hashable, Dictionary] = WeakValueDictionary()
        self._last: Dictionary | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of a model starts with an empty cache.
        return DictionaryCache, ()

    def get(self, library: LibrarySource | None, like: Tensor, compression: float) -> Dictionary:
        """The dictionary of `library` on the device and in the dtype of `like`, made anew if its files have changed."""
        if not isinstance(library, Library | str | os.PathLike):
            raise InputError("the sequencer needs its sounds: pass a folder or a Library as library")

        identity = library if isinstance(library, Library) else tuple(_stamp(file) for file in sound_files(library))
        key = (identity, like.device, like.dtype, compression)

        # On a miss this frees the last dictionary before the new one is made.
        self._last = self._in_use.get(key)
        if self._last is None:
            library = library if isinstance(library, Library) else read_library(library)
            self._last = self._in_use[key] = Dictionary(library, like, compression)
        return self._last


def _stamp(file: Path) -> tuple[Path, int, int] | None:
    """A file's path, size and time of modification. None if it cannot be reached, which `read_library` reports."""
    try:
        status = file.stat()
    except OSError:
        return None
    return file.resolve(), status.st_size, status.st_mtime_ns
