"""Solo singing: labelled recordings, and lines of Palestrina sung by the synthesiser."""

import zlib
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

import torch

from mtlm.datasets.base import Corpus, Piece, find_names
from mtlm.errors import InputError
from mtlm.io import read_notes
from mtlm.music import Notes, Transcription
from mtlm.seeding import seeded
from mtlm.simulation.singer import Singer

__all__ = ["LabelledVoices", "Palestrina"]


class LabelledVoices(Corpus):
    """NAME.flac with NAME.notes.csv, or with NAME.txt (onset, offset and pitch) as SSVD is published.

    Args:
        root: the folder, searched at any depth.
        every: take every n-th recording.
    """

    systems = ("voice",)

    def __init__(self, root: str | Path, every: int = 1) -> None:
        if every < 1:
            raise InputError(f"every must be at least 1, not {every}")
        self.root, self.every = Path(root), every

    def names(self) -> list[str]:
        return find_names(self.root, ".flac")[:: self.every]

    def load(self, name: str) -> Piece:
        labels = self.root / f"{name}.notes.csv"
        notes = read_notes(labels if labels.is_file() else self.root / f"{name}.txt")
        return Piece(self.root / f"{name}.flac", Transcription(notes))


class Palestrina(Corpus):
    """The openings of single parts of Palestrina's masses in music21's corpus, each sung by a different `Singer`.

    Values are halved, as in modern editions, and rests are cut to at most a half note. Singers differ in tempo,
    tuning, their drift, precision, glides and vibrato; half of them hum.

    Args:
        count: the number of lines.
        notes: the notes in each.
        seed: chooses the singers.
    """

    systems = ("voice",)
    generated = True

    def __init__(self, count: int = 12, notes: int = 40, seed: int = 0) -> None:
        if not 1 <= count <= 1000 or notes < 2:
            raise InputError(f"count must be from 1 to 1000 and notes at least 2, not {count} and {notes}")
        self.count, self.notes, self.seed = count, notes, seed

    def missing(self) -> str | None:
        return None if find_spec("music21") else "the package music21"

    def names(self) -> list[str]:
        files = sorted(file.stem for file in _masses().glob("*.krn"))
        return files[:: len(files) // self.count][: self.count]

    def load(self, name: str) -> Piece:
        with seeded(zlib.crc32(f"{name} {self.seed}".encode())):
            line = self._line(name)
            audio, notes = random_singer().sing(line)
        return Piece(audio, Transcription(notes, title=name))

    def _line(self, name: str) -> Notes:
        # Parsing is slow, and no opening runs past this many lines of the file.
        lines = (_masses() / f"{name}.krn").read_text(encoding="latin-1").splitlines()
        rows = [line for line in lines if not line.startswith(("!", "*-"))][: 40 + 6 * self.notes]
        rows.append("\t".join(["*-"] * len(rows[-1].split("\t"))))
        score = _music21().converter.parseData("\n".join(rows), format="humdrum")

        parts = score.getElementsByClass("Part")
        part = parts[int(torch.randint(len(parts), ()))]
        sung = part.flatten().stripTies().getElementsByClass("Note")
        table = [(float(note.offset) / 2, float(note.quarterLength) / 2, note.pitch.midi) for note in sung]
        start, length, pitch = torch.tensor(table[: self.notes], dtype=torch.float64).T

        # No rest lasts longer than two quarter notes.
        steps = torch.minimum(start.diff(), length[:-1] + 2)
        start = torch.cat([start.new_zeros(1), steps.cumsum(0)])
        return Notes(start, start + length, pitch.long(), start, length)


def _music21() -> ModuleType:
    try:
        import music21
    except ImportError as error:
        raise InputError("data=palestrina needs music21: pip install 'mtlm[palestrina]'") from error
    return music21


def _masses() -> Path:
    return Path(_music21().common.getCorpusFilePath()) / "palestrina"


def random_singer() -> Singer:
    """A singer whose settings are drawn uniformly from ranges that were set by hand."""

    def between(low: float, high: float) -> float:
        return low + (high - low) * float(torch.rand(()))

    return Singer(
        tempo=between(80, 120),
        slowing=between(-0.15, 0.3),
        timing_s=between(0.015, 0.04),
        tuning=between(-0.4, 0.4),
        sinking=between(-0.3, 1.0),
        intonation=between(0.08, 0.22),
        glide_s=between(0.06, 0.16),
        vibrato=between(0.1, 0.6),
        legato=between(0.3, 0.9),
        words=between(0, 1) < 0.5,
    )
