"""Keyboard performances with their scores: real ones, and simulated performances of written melodies."""

import zlib
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import torch

from mtlm.datasets.base import Corpus, Piece, find_names
from mtlm.datasets.pop909 import read_melodies
from mtlm.errors import InputError
from mtlm.io import read_notes, read_table
from mtlm.io.tables.aligned import score_of_table
from mtlm.io.tables.index import IndexRow, read_index
from mtlm.language.rhythm.rhythm import CANDIDATES, TICKS, as_rhythms
from mtlm.music import Notes, Transcription
from mtlm.observation.rhythm import GaussianTiming, Timing
from mtlm.seeding import seeded

__all__ = ["PlayedMelodies", "PlayedPieces", "SimulatedMelodies"]


class PlayedMelodies(Corpus):
    """A folder of `NAME.mid`, `NAME.csv` with the score times, and `index.csv` with each `name`'s `meter`.

    Args:
        root: the folder.
        give_meter: tell the transcriber each piece's metre.

    Example:
        >>> import mtlm
        >>> PlayedMelodies(Path(mtlm.__file__).parent / "example").names()
        ['take', 'waltz']
    """

    systems = ("rhythm",)

    def __init__(self, root: str | Path, give_meter: bool = False) -> None:
        self.root, self.give_meter = root, give_meter

    def names(self) -> list[str]:
        return find_names(self.root, ".mid")

    def load(self, name: str) -> Piece:
        root = Path(self.root)
        meter = self._index.get(name, IndexRow()).meter
        reference = Transcription(read_notes(root / f"{name}.csv"), meter=meter)
        return Piece(root / f"{name}.mid", reference, {"meter": meter} if self.give_meter else {})

    @cached_property
    def _index(self) -> dict[str, IndexRow]:
        return read_index(Path(self.root) / "index.csv")


class PlayedPieces(PlayedMelodies):
    """`PlayedMelodies` for two hands: each table also has `staff`, and `index.csv` may give the key's `fifths`.

    Rows with no score time are notes that the score lacks. The columns `meter` and `downbeat`, if there are any, give
    the bars of a piece that changes metre.

    Args:
        root: the folder.
        give_meter: tell the transcriber each piece's metre.
        suffix: that of the performances, such as ".flac" for recordings.
    """

    def __init__(self, root: str | Path, give_meter: bool = False, suffix: str = ".mid") -> None:
        super().__init__(root, give_meter)
        self.suffix = suffix

    def names(self) -> list[str]:
        return find_names(self.root, self.suffix)

    def load(self, name: str) -> Piece:
        root = Path(self.root)
        signatures = self._index.get(name, IndexRow())
        reference = score_of_table(read_table(root / f"{name}.csv"), signatures)
        if reference is None:
            raise InputError(f"{root / name}.csv: has no note with a score_onset_q")
        return Piece(root / f"{name}{self.suffix}", reference, {"meter": signatures.meter} if self.give_meter else {})


class SimulatedMelodies(Corpus):
    """The opening of each song in a table of melodies, played by a timing model from a tempo of 70 to 130.

    An excerpt is the first passage of at least half of `notes` notes with no value over a dotted whole note.

    Args:
        root: a table that `read_melodies` reads.
        count: the number of songs.
        notes: the most notes of an excerpt.
        timing: the player; by default the paper's `GaussianTiming()`.

    Example:
        >>> SimulatedMelodies("melodies/dev.csv.gz", count=5, timing=GaussianTiming(drift=0.01)).systems
        ('rhythm',)
    """

    systems = ("rhythm",)
    generated = True

    def __init__(self, root: str | Path, count: int = 30, notes: int = 60, timing: Timing | None = None) -> None:
        self.root, self.count, self.notes = root, count, notes
        self.timing = GaussianTiming() if timing is None else timing

    def names(self) -> list[str]:
        return sorted(self._melodies)[: self.count]

    def load(self, name: str) -> Piece:
        melody = self._melodies[name]
        for rhythm in as_rhythms([melody]):
            assert rhythm.pitch is not None
            cuts = ((rhythm.values > max(CANDIDATES)).nonzero()[:, 0] + 1).tolist()
            for onsets, pitch in zip(rhythm.onsets.tensor_split(cuts), rhythm.pitch.tensor_split(cuts), strict=True):
                if len(onsets) >= max(2, self.notes / 2):
                    with seeded(zlib.crc32(name.encode())):
                        notes = self._play(onsets[: self.notes].double() / TICKS, pitch[: self.notes])
                    source = replace(notes, score_onset_q=None, score_duration_q=None)
                    return Piece(source, Transcription(notes, meter=melody.meter))
        raise InputError(f"{self.root}: song {name} has no passage of {self.notes // 2} notes")

    def _play(self, onsets_q: torch.Tensor, pitch: torch.Tensor) -> Notes:
        values = onsets_q.diff(append=onsets_q[-1:] + 1)
        intervals = self.timing.sample(values, 70 + 60 * torch.rand(())).double()
        return Notes(intervals.cumsum(0) - intervals, intervals.cumsum(0), pitch, onsets_q, values)

    @cached_property
    def _melodies(self) -> dict[str, Transcription]:
        return read_melodies(self.root)
