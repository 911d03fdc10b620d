"""Chords of MIDI files, from a transcriber or from a chord HMM that first learns from the corpus without its labels."""

import copy
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mtlm.cli.tasks.base import Task, Trial
from mtlm.datasets import Corpus, Piece
from mtlm.errors import InputError
from mtlm.io import atomic_write, load_model, read_midi, save_model, write_chords
from mtlm.language.chords import ChordHMM
from mtlm.metrics.chords import majmin
from mtlm.music import Notes
from mtlm.plot.chords import plot_chord_tones
from mtlm.seeding import seeded
from mtlm.systems import Method

__all__ = ["ChordInduction"]

_SAVED = "induced_chords.safetensors"


class ChordInduction(Task):
    """Scores chords by `majmin`. A `ChordHMM` is first fitted to the notes of all of `corpus`; its triads are drawn."""

    def __init__(self, corpus: Corpus) -> None:
        self.corpus = corpus
        self._induced: ChordHMM | None = None

    def evaluate(self, model: Any, inference: Method, piece: Piece, seed: int, stem: Path) -> dict[str, float]:
        if isinstance(model, ChordHMM):
            if self._induced is None:
                self._induced = self._induce(model, seed)
                save_model(self._induced, _cell_folder(stem) / _SAVED)
            chords = self._induced.label(_notes(piece))
        else:
            chords = self.transcribe(model, inference, piece, seed, stem).chords
        write_chords(chords, f"{stem}.lab")
        return {"majmin": majmin(chords, piece.reference.chords if piece.reference else ())}

    def report(self, trials: Sequence[Trial], folder: Path) -> None:
        for saved in folder.rglob(_SAVED):
            tones = load_model(saved, ChordHMM).tones.probability
            with atomic_write(saved.with_name("triads.png")) as temporary:
                plot_chord_tones(tones, "Chord types learned without labels").savefig(temporary, format="png", dpi=120)

    def _induce(self, model: ChordHMM, seed: int) -> ChordHMM:
        pieces = []
        for name in self.corpus.names():
            try:
                pieces.append(_notes(self.corpus.load(name)))
            except InputError as error:
                warnings.warn(f"not learning from {error}", stacklevel=2)
        with seeded(seed, model.tones.on.device):
            return copy.deepcopy(model).fit(pieces)


def _notes(piece: Piece) -> Notes:
    return piece.source if isinstance(piece.source, Notes) else read_midi(piece.source)


def _cell_folder(stem: Path) -> Path:
    """The folder of the condition, which holds `pieces/`."""
    return next((folder.parent for folder in stem.parents if folder.name == "pieces"), stem.parent)
