"""POP909 (Wang et al.) in its published layout."""

from pathlib import Path

from mtlm.datasets.base import Corpus, Piece, find_names
from mtlm.io import read_chords, read_midi
from mtlm.music import Transcription

__all__ = ["Pop909"]

_LABELS = "chord_midi.txt"


class Pop909(Corpus):
    """The arrangements `NNN/NNN.mid` with their chords in `NNN/chord_midi.txt`, which are machine estimates."""

    systems = ("multipitch",)

    def __init__(self, root: str | Path) -> None:
        self.root = Path(root)

    def names(self) -> list[str]:
        return [name.removesuffix("/") for name in find_names(self.root, _LABELS) if name.endswith("/")]

    def load(self, name: str) -> Piece:
        song = self.root / name
        midi = song / f"{song.name}.mid"
        return Piece(midi, Transcription(read_midi(midi), chords=read_chords(song / _LABELS)))
