"""A plain folder of the user's own files."""

from pathlib import Path
from typing import ClassVar

from mtlm import io
from mtlm.datasets.base import Corpus, Piece
from mtlm.errors import InputError
from mtlm.io.audio.signal import without_doubles
from mtlm.music import Transcription
from mtlm.systems import SYSTEMS

__all__ = ["Example", "Folder"]

_TABLES = (".csv", ".tsv", ".txt")
_EXAMPLE = Path(__file__).parents[1] / "example"


class Folder(Corpus):
    """Every file under `root` that the system can transcribe: audio, and NAME.f0.csv for singing.

    Rhythm takes the MIDI files, and recordings only where there are none. Beside NAME, the file NAME.notes.csv (or
    NAME.csv) is its reference, NAME.lab its chords and NAME.beats.csv its beats. A piece with no reference is
    transcribed and not scored.

    Args:
        root: the folder.
        system: which system will read it; `mtlm run` fills this in from the model.
        library: the sequencer's folder of sounds.
    """

    systems: ClassVar[tuple[str, ...]] = SYSTEMS

    def __init__(self, root: str | Path, system: str, library: str | Path | None = None) -> None:
        if system == "sequencer" and library is None:
            raise InputError("the sequencer needs its sounds: set data.library to their folder")
        self.root, self.system, self.library = Path(root), system, library

    def names(self) -> list[str]:
        sounds = None if self.library is None else Path(self.library).resolve()
        sources = (file for file in find_sources(self.root, self.system) if sounds not in file.resolve().parents)
        return [file.relative_to(self.root).as_posix() for file in sources]

    def load(self, name: str) -> Piece:
        source, options = self.root / name, {}
        if self.system == "singing" and (beats := companion(source, "beats")):
            options["beats"] = beats
        if self.library is not None:
            options["library"] = Path(self.library)
        notes, chords = companion(source, "notes") or source.with_suffix(".csv"), source.with_suffix(".lab")
        if notes == source or not notes.is_file():
            return Piece(source, None, options)
        reference = Transcription(io.read_notes(notes), chords=io.read_chords(chords) if chords.is_file() else ())
        return Piece(source, reference, options)


class Example(Folder):
    """The bundled take: a tune of our own in a simulated performance, with its true score."""

    systems = ("rhythm",)

    def __init__(self) -> None:
        super().__init__(_EXAMPLE, "rhythm")

    def names(self) -> list[str]:
        return ["take.mid"]


def find_sources(folder: Path, system: str) -> list[Path]:
    """The files under `folder` that `system` transcribes, sorted. Hidden files and folders are passed over."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    endings = (*io.MIDI_SUFFIXES, *io.AUDIO_SUFFIXES) if system == "rhythm" else tuple(io.AUDIO_SUFFIXES)
    if system == "singing":
        endings += (".pitchtier", ".pitch", *(f".f0{table}" for table in _TABLES))
    files = (file for file in folder.rglob("*") if file.name.lower().endswith(endings) and file.is_file())
    sources = sorted(file for file in files if not any(part[0] == "." for part in file.relative_to(folder).parts))
    if system == "rhythm":  # Recordings beside MIDI files are mostly the same takes.
        sources = [file for file in sources if file.suffix.lower() in io.MIDI_SUFFIXES] or sources
    if not sources:
        raise InputError(f"{folder}: holds no file that {system} reads ({' '.join(sorted(endings))})")
    return without_doubles(sources)


def companion(source: Path, role: str) -> Path | None:
    """The table NAME.`role`.csv (or .tsv, .txt) beside NAME.wav or NAME.f0.csv, if there is one."""
    stem = source.stem[:-3] if source.stem.lower().endswith(".f0") else source.stem
    endings = [f"{role}{ending}" for ending in _TABLES] + [f"{role}{ending.upper()}" for ending in _TABLES]
    tables = (source.with_name(f"{stem}.{ending}") for ending in (*endings, *map(str.upper, endings)))
    return next((table for table in tables if table.is_file()), None)
