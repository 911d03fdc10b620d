"""vocadito (Bittner, Pasalo, Bosch, Meseguer-Brocal and Rubinstein): solo singing with notes by two musicians."""

from pathlib import Path

import torch

from mtlm.datasets.base import Corpus, Piece, find_names
from mtlm.errors import InputError
from mtlm.io import read_table
from mtlm.music import Notes, Transcription

__all__ = ["Vocadito"]


class Vocadito(Corpus):
    """`Audio/vocadito_N.wav`, and `Annotations/Notes/vocadito_N_notesA1.csv` with rows of onset, Hz and duration.

    Args:
        root: the folder that holds `Audio` and `Annotations`.
        annotator: 1 or 2.
    """

    systems = ("voice",)

    def __init__(self, root: str | Path, annotator: int = 1) -> None:
        if annotator not in (1, 2):
            raise InputError(f"vocadito has annotators 1 and 2, not {annotator}")
        self.root, self.annotator = Path(root), annotator

    def names(self) -> list[str]:
        return find_names(self.root / "Audio", ".wav")

    def load(self, name: str) -> Piece:
        # Not through read_notes, which would take a low voice's frequencies, all under 128, for MIDI numbers.
        table = read_table(self.root / "Annotations" / "Notes" / f"{name}_notesA{self.annotator}.csv")
        onset, hz, duration = (table.numbers(column) for column in range(3))
        table.require(hz > 0, "the frequency must be above 0")
        sung = 69 + 12 * torch.log2(hz / 440)
        notes = Notes(onset, onset + duration, sung.round().long(), cents=100 * (sung - sung.round()).float())
        return Piece(self.root / "Audio" / f"{name}.wav", Transcription(notes.sorted()))
