"""Written music from files and folders, for training."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from tqdm import tqdm

from mtlm.datasets.pop909 import read_melodies
from mtlm.errors import InputError
from mtlm.io import MIDI_SUFFIXES, SCORE_SUFFIXES, read_piano_score, read_score
from mtlm.io.midi.read import read_midi_performance
from mtlm.music import Transcription

Part = TypeVar("Part")


def read_scores(paths: Iterable[str | Path], progress: bool = False) -> Iterator[Transcription]:
    """Every staff, track or melody in `paths`, with score times.

    A path is a MusicXML or MIDI file, a table of melodies (`.csv` or `.csv.gz`), or a folder, which is searched for
    MusicXML and MIDI at any depth. A bad file in a folder is passed over with a warning; one that is named is an error.
    """
    return read_all(paths, _parts_of, (*SCORE_SUFFIXES, *MIDI_SUFFIXES), progress)


def read_keyboard_scores(paths: Iterable[str | Path], progress: bool = False) -> Iterator[Transcription]:
    """`read_scores` for MusicXML, with both staves of a keyboard part together, as `read_piano_score` gives them."""
    return read_all(paths, read_piano_score, SCORE_SUFFIXES, progress)


def read_pieces(paths: Iterable[Path], progress: bool = False) -> list[list[Transcription]]:
    """The staves of each keyboard part or score in `paths`. A MIDI file is one performance, with no score times."""

    def read(file: Path) -> list[list[Transcription]]:
        if file.suffix.lower() in MIDI_SUFFIXES:
            return [[read_midi_performance(file)]]
        try:
            return [[score] for score in read_piano_score(file)]
        except InputError:
            return [read_score(file)]

    return list(read_all(paths, read, (*SCORE_SUFFIXES, *MIDI_SUFFIXES), progress))


def _parts_of(file: Path) -> list[Transcription]:
    return list(read_melodies(file).values()) if file.name.lower().endswith((".csv", ".csv.gz")) else read_score(file)


def read_all(
    paths: Iterable[str | Path], reader: Callable[[Path], list[Part]], suffixes: Sequence[str], progress: bool
) -> Iterator[Part]:
    """What `reader` finds in each file, as `read_scores` describes."""
    files: list[tuple[Path, bool]] = []
    for path in map(Path, paths):
        files += [(file, False) for file in _scores_in(path, suffixes)] if path.is_dir() else [(path, True)]
    read = 0
    for file, named in tqdm(files, "reading", unit="file", disable=not progress):
        try:
            parts = reader(file)
        except InputError as error:
            if named:
                raise
            warnings.warn(f"skipped {error}", stacklevel=2)
        else:
            read += len(parts)
            yield from parts
    if files and not read:
        raise InputError(f"{files[0][0]}: neither this nor any other input holds notes that can be read")


def _scores_in(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    found = (file for file in folder.rglob("*") if file.suffix.lower() in suffixes)
    files = sorted(file for file in found if file.is_file() and not file.name.startswith("."))
    if not files:
        others = " or MIDI file; name a table of melodies itself" if ".mid" in suffixes else " file"
        raise InputError(f"{folder}: holds no MusicXML{others}")
    return files
