"""Corpora for the singing system: f0, beats and notes on a grid of sixteenths."""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from mtlm import io
from mtlm.datasets.base import Corpus, Piece, find_names
from mtlm.datasets.pop909 import read_melodies
from mtlm.errors import InputError
from mtlm.language.melody import MelodyModel
from mtlm.music import Beats, Notes, Transcription
from mtlm.music.beat_grid import interpolate
from mtlm.seeding import seeded
from mtlm.simulation import sing

__all__ = ["GridSongs", "Melodies", "SimulatedSinging", "sing"]


@dataclass
class GridSongs(Corpus):
    """NAME.f0.csv, NAME.beats.csv and NAME.notes.csv, as in the RWC singing set.

    The notes are `onset_tatum, duration_tatum, pitch`, with four tatums to a beat and tatum 0 on the first downbeat.

    Args:
        root: the folder.
        given: what the system is told: "bars" (the beats and their places), "beats" (their times) or "nothing".
    """

    root: str
    given: str = "bars"
    systems = ("singing",)

    def __post_init__(self) -> None:
        check_given(self.given)

    def names(self) -> list[str]:
        return find_names(self.root, ".f0.csv")

    def load(self, name: str) -> Piece:
        stem = Path(self.root) / name
        beats, table = io.read_beats(f"{stem}.beats.csv"), io.read_table(f"{stem}.notes.csv")
        if beats.beat_in_bar is None or len(beats.time_s) < 2:
            raise InputError(f"{stem}.beats.csv: needs two beats or more, with their places in the bar")
        onset_q, duration_q = table.numbers("onset_tatum") / 4, table.numbers("duration_tatum") / 4
        notes = notes_on_beats(onset_q, duration_q, table.numbers("pitch").round().long(), beats)
        return Piece(Path(f"{stem}.f0.csv"), Transcription(notes, beats=beats), beat_options(self.given, beats))


@dataclass
class Melodies(Corpus):
    """Written melodies, for measuring a language model: a table of `song, onset_tatum, duration_tatum, pitch`."""

    root: str
    split: str = "dev"
    systems = ("melody",)

    def __post_init__(self) -> None:
        self._melodies: dict[str, Transcription] = {}

    def names(self) -> list[str]:
        self._melodies = self._melodies or read_melodies(Path(self.root) / f"{self.split}.csv.gz")
        return list(self._melodies)

    def load(self, name: str) -> Piece:
        self.names()
        return Piece(self._melodies[name].notes, self._melodies[name])


@dataclass
class SimulatedSinging(Corpus):
    """`count` melodies of `bars` bars, composed by the shipped model and performed by `sing`.

    `given` is as in `GridSongs`.
    """

    count: int = 10
    bars: int = 16
    given: str = "bars"
    systems = ("singing",)
    generated = True

    def __post_init__(self) -> None:
        check_given(self.given)

    def names(self) -> list[str]:
        return [f"song{number:03d}" for number in range(self.count)]

    def load(self, name: str) -> Piece:
        language = io.load_model("singing", MelodyModel)
        with seeded(zlib.crc32(name.encode())):
            tempo, key = int(torch.randint(75, 135, ())), int(torch.randint(-12, 4, ()))
            while len((melody := language.sample(self.bars, tempo=tempo)).notes) < 2 * self.bars:
                continue
            notes = replace(melody.notes, pitch=melody.notes.pitch + key)
            beat = torch.arange(4 * self.bars + 1)
            beats = Beats(beat.double() * 60 / tempo, beat % 4 + 1)
            return Piece(sing(notes), replace(melody, notes=notes, beats=beats), beat_options(self.given, beats))


def check_given(given: str) -> None:
    """Refuse what `beat_options` does not know."""
    if given not in ("bars", "beats", "nothing"):
        raise InputError(f"given must be bars, beats or nothing, not {given!r}")


def beat_options(given: str, beats: Beats) -> dict[str, Beats]:
    """What the system is told of a song's beats."""
    return {"bars": {"beats": beats}, "beats": {"beats": Beats(beats.time_s)}, "nothing": {}}[given]


def notes_on_beats(onset_q: Tensor, duration_q: Tensor, pitch: Tensor, beats: Beats) -> Notes:
    """Notes that are timed in quarter notes from the first downbeat of `beats`, with their times in seconds."""
    first = 0 if beats.beat_in_bar is None else beats.beat_in_bar.argmin()
    beat_q = torch.arange(len(beats.time_s), dtype=torch.float64) - first
    onset_s, offset_s = (interpolate(q, beat_q, beats.time_s) for q in (onset_q, onset_q + duration_q))
    return Notes(onset_s, offset_s, pitch, onset_q, duration_q)
