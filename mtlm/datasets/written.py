"""Files of written music as a corpus, to train on."""

from collections.abc import Sequence
from pathlib import Path

from mtlm.datasets.base import Corpus, Piece
from mtlm.datasets.scores import read_all
from mtlm.errors import InputError
from mtlm.io import MIDI_SUFFIXES, SCORE_SUFFIXES

__all__ = ["Scores"]


class Scores(Corpus):
    """The MusicXML and MIDI files under `root`. A piece is its file, which each training reads in its own way.

    Args:
        root: a folder or a file, or a list of them. What is listed twice is learned from twice.
        suffixes: those of the files to take from a folder.

    Example:
        >>> import mtlm
        >>> Scores(Path(mtlm.__file__).parent / "example").names()
        ['take.mid', 'waltz.mid']
    """

    systems = ("score",)

    def __init__(
        self, root: str | Path | Sequence[str | Path], suffixes: Sequence[str] = (*SCORE_SUFFIXES, *MIDI_SUFFIXES)
    ) -> None:
        self.root = root
        self.suffixes = suffixes

    def names(self) -> list[str]:
        roots = [self.root] if isinstance(self.root, str | Path) else self.root
        for root in roots:
            if not Path(root).exists():
                raise InputError(f"{root}: no such file or folder")
        files = read_all(roots, lambda file: [file], self.suffixes, progress=False)
        return [file.relative_to(self._folder).as_posix() if self._folder else str(file) for file in files]

    def load(self, name: str) -> Piece:
        return Piece(Path(self._folder or "", name))

    @property
    def _folder(self) -> Path | None:
        """The one folder that the names are relative to, if `root` is that."""
        return Path(self.root) if isinstance(self.root, str | Path) and Path(self.root).is_dir() else None
