"""Piano recordings with their notes. A note lasts until its key and the sustain pedal are both up."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mtlm.datasets.base import Corpus, Piece, find_names
from mtlm.errors import InputError
from mtlm.io import read_audio, read_notes, read_table
from mtlm.io.midi.read import read_midi_performance
from mtlm.io.tables.index import read_lags
from mtlm.music import Audio, Transcription

__all__ = ["Maestro", "Maps", "PianoClips"]

_REAL_PIANO = ("ENSTDkCl", "ENSTDkAm")
"""MAPS's Disklavier, through close and through ambient microphones. Its seven other pianos are software."""


class PianoClips(Corpus):
    """A folder of `NAME.flac` and `NAME.notes.csv`, and optionally `lag.csv` with the columns `name` and `lag_ms`.

    Args:
        root: the folder.
        match: keep the names that hold this text, such as "ENSTDkCl".
    """

    systems = ("multipitch",)

    def __init__(self, root: str | Path, match: str = "") -> None:
        self.root, self.match = Path(root), str(match)

    def names(self) -> list[str]:
        names = [name for name in find_names(self.root, ".notes.csv") if self.match in name]
        if not names:
            raise InputError(f"{self.root}: no clip's name holds {self.match!r}")
        return names

    def load(self, name: str) -> Piece:
        facts = _microphones(name)
        if (self.root / "lag.csv").exists():
            facts["lag_s"] = read_lags(self.root / "lag.csv").get(name, 0.0)
        notes = read_notes(self.root / f"{name}.notes.csv")
        return Piece(self.root / f"{name}.flac", Transcription(notes, diagnostics=facts))


class Maps(Corpus):
    """The music of MAPS (Emiya, Badeau and David): `PIANO/MUS/MAPS_MUS-PIECE_PIANO.wav`, with a `.mid` beside it.

    Args:
        root: the folder that holds the pianos' folders, at any depth.
        pianos: which of the split's pianos to take, or None for all of them.
        seconds: keep this much from the start of each piece, or all of it for None. Older papers take 30.
        split: `test`, the recordings of the real piano; or `train`, those of the software pianos whose music the real
            one does not play, as in Hawthorne et al. (2018). With `pianos` and no split, all of theirs are taken.
    """

    systems = ("multipitch",)

    def __init__(
        self,
        root: str | Path,
        pianos: Sequence[str] | None = None,
        seconds: float | None = None,
        split: str | None = None,
    ) -> None:
        if split not in (None, "test", "train"):
            raise InputError(f"MAPS has no split {split}; choose from test, train")
        self.root = Path(root)
        self.pianos = (pianos,) if isinstance(pianos, str) else pianos
        self.seconds = seconds
        self.split = "test" if split is None and pianos is None else split

    def names(self) -> list[str]:
        names = [name for name in find_names(self.root, ".wav") if "MAPS_MUS-" in name]
        tested = [name for name in names if name.endswith(_REAL_PIANO)]
        if self.split == "test":
            names = tested
        elif self.split == "train":
            tested_works = set(map(_work, tested))
            names = [name for name in names if _work(name) not in tested_works]
        if self.pianos is not None:
            names = [name for name in names if name.endswith(tuple(self.pianos))]

        if not names:
            wanted = " or ".join(self.pianos or ([] if self.split == "train" else _REAL_PIANO)) or "the train split"
            raise InputError(f"{self.root}: holds no MAPS_MUS recording of {wanted}")
        return names

    def load(self, name: str) -> Piece:
        return _recording(self.root / f"{name}.wav", self.root / f"{name}.mid", self.seconds)


class Maestro(Corpus):
    """MAESTRO (Hawthorne et al.): `maestro-vX.csv`, which lists each `YEAR/NAME.wav` and `YEAR/NAME.midi`.

    Args:
        root: the folder that holds the list.
        split: train, validation or test.
        seconds: keep this much from the start of each piece, or all of it for None.
    """

    systems = ("multipitch",)

    def __init__(self, root: str | Path, split: str = "test", seconds: float | None = None) -> None:
        self.root, self.split, self.seconds = Path(root), split, seconds

    def names(self) -> list[str]:
        lists = sorted(self.root.glob("maestro-v*.csv"))
        if not lists:
            raise InputError(f"{self.root}: holds no maestro-v*.csv; set data.root to the corpus")
        table = read_table(lists[-1])
        splits = table.texts("split")
        if self.split not in splits:
            raise InputError(f"{lists[-1]}: has no split {self.split}; choose from {', '.join(sorted(set(splits)))}")
        files = zip(table.texts("midi_filename"), splits, strict=True)
        return sorted(file.removesuffix(".midi") for file, split in files if split == self.split)

    def load(self, name: str) -> Piece:
        return _recording(self.root / f"{name}.wav", self.root / f"{name}.midi", self.seconds)


def _work(name: str) -> str:
    """PIECE, of a name that ends in MAPS_MUS-PIECE_PIANO."""
    return name.rpartition("MAPS_MUS-")[2].rpartition("_")[0]


def _microphones(name: str) -> dict[str, float]:
    return {"close": 1.0} if name.endswith("ENSTDkCl") else {}


def _recording(sound: Path, midi: Path, seconds: float | None) -> Piece:
    audio, played = read_audio(sound), read_midi_performance(midi)
    if seconds is not None:
        audio = Audio(audio.samples[: round(seconds * audio.sample_rate)], audio.sample_rate)
        played = _until(played, seconds)
    return Piece(audio, replace(played, diagnostics=_microphones(sound.stem)))


def _until(played: Transcription, seconds: float) -> Transcription:
    notes = played.notes[played.notes.onset_s < seconds]
    ends = {name: getattr(notes, name).clamp(max=seconds) for name in ("offset_s", "release_s")}
    pedal = tuple((down, min(up, seconds)) for down, up in played.pedal if down < seconds)
    return Transcription(replace(notes, **ends), pedal=pedal)
