"""MIDI files with chord labels beside them."""

from pathlib import Path

from mtlm.datasets.base import Corpus, Piece, find_names
from mtlm.io import read_chords, read_midi
from mtlm.music import Transcription

__all__ = ["LabelledChords"]


class LabelledChords(Corpus):
    """A folder of `NAME.mid` and `NAME.lab` (onset, offset and Harte label a line)."""

    systems = ("multipitch",)

    def __init__(self, root: str | Path) -> None:
        self.root = root

    def names(self) -> list[str]:
        return find_names(self.root, ".mid")

    def load(self, name: str) -> Piece:
        midi, labels = (Path(self.root) / f"{name}{suffix}" for suffix in (".mid", ".lab"))
        return Piece(midi, Transcription(read_midi(midi), chords=read_chords(labels)))
