"""What any system's output, or a corpus's labels, say of one piece, whichever files they come in."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from pathlib import Path

import torch

from mtlm.errors import InputError
from mtlm.io.jams import read_jams
from mtlm.io.midi.read import MIDI_SUFFIXES, read_midi, read_midi_take
from mtlm.io.scores.match import read_aligned_match
from mtlm.io.scores.piano import read_whole_score
from mtlm.io.scores.read import SCORE_SUFFIXES
from mtlm.io.tables.aligned import score_of_table
from mtlm.io.tables.index import IndexRow
from mtlm.io.tables.labels import without_labels
from mtlm.io.tables.notes import notes_of_table
from mtlm.io.tables.read import Table, read_table
from mtlm.io.tables.tracks import HERTZ, OFFSET, find_time, read_beats, read_chords, read_contour
from mtlm.music import Beats, Chord, Contour, Notes, Transcription

_TABLES = (".csv", ".tsv", ".txt")
_ROLES = ("notes", "f0", "beats", "chords")
"""A table's role may stand in its name, as in NAME.f0.csv."""
_ROLE_OF_SUFFIX = {".lab": "chords", ".beats": "beats", ".f0": "f0", ".pitchtier": "f0"}
SUFFIXES = (*_TABLES, *_ROLE_OF_SUFFIX, ".jams", ".match", *SCORE_SUFFIXES, *MIDI_SUFFIXES)
"""Where two files of a piece hold the same kind of thing, the earlier suffix wins."""
_NO_PIECES = ("index", "lag", "metadata", "readme", "license")

_CHORD_LABEL = re.compile(r"N|X|[A-G][#b]*([:/].*)?")
_LONGEST_HOP_S = 0.1
"""Rows that are closer than this are frames of an f0, and not beats. Set by hand."""


@dataclass(frozen=True, eq=False)
class Annotation:
    """A kind of thing that the files lack is None.

    Attributes:
        notes: the notes in seconds.
        sung_notes: the same at their performed pitches, if the file has those beside the written ones.
        score: the notes with score times, and the bars. Its seconds are NaN unless they are a performance's.
        contour, beats, chords: as in a `Transcription`.
    """

    notes: Notes | None = None
    sung_notes: Notes | None = None
    score: Transcription | None = None
    contour: Contour | None = None
    beats: Beats | None = None
    chords: tuple[Chord, ...] | None = None

    def completed_by(self, other: "Annotation") -> "Annotation":
        """This, with the kinds that only `other` has."""
        lacking = (each.name for each in fields(self) if getattr(self, each.name) is None)
        return replace(self, **{name: getattr(other, name) for name in lacking})


def find_pieces(folder: Path) -> dict[str, list[Path]]:
    """The files of each piece under `folder`, by the piece's path within it. Hidden files are passed over."""
    pieces = defaultdict(list)
    for file in sorted(folder.rglob("*")):
        inner = file.relative_to(folder)
        is_hidden = any(part.startswith(".") for part in inner.parts)
        describes_folder = file.suffix.lower() in _TABLES and file.stem.lower() in _NO_PIECES
        if file.suffix.lower() in SUFFIXES and file.is_file() and not is_hidden and not describes_folder:
            pieces[(inner.parent / piece_name(file)).as_posix()].append(file)
    return dict(pieces)


def piece_name(file: Path) -> str:
    """NAME, of NAME.mid or NAME.f0.csv."""
    name, _, role = file.stem.rpartition(".")
    return name if name and role.lower() in _ROLES else file.stem


def read_annotation(files: Iterable[Path], signatures: IndexRow | None = None) -> Annotation:
    """All that one piece's files hold. `signatures` are those of a table whose rows give no bars."""
    files = list(files)
    if unknown := [file for file in files if file.suffix.lower() not in SUFFIXES]:
        raise InputError(f"{unknown[0]}: cannot be evaluated; the formats are {' '.join(SUFFIXES)}")

    found = Annotation()
    for file in sorted(files, key=lambda file: (SUFFIXES.index(file.suffix.lower()), _named_role(file) is None)):
        suffix = file.suffix.lower()
        if suffix in SCORE_SUFFIXES:
            # A table of the same notes knows when they were played, and the score knows the bars.
            written = _without_seconds(read_whole_score(file))
            found = replace(found, score=replace(written, notes=found.score.notes) if found.score else written)
        elif suffix in MIDI_SUFFIXES:
            found = found.completed_by(_midi(file)) if found.notes is None else found
        elif suffix == ".match":
            found = found.completed_by(Annotation(score=read_aligned_match(file)))
        elif suffix == ".jams":
            found = found.completed_by(Annotation(**read_jams(file)._asdict()))
        else:
            found = found.completed_by(_table(file, signatures or IndexRow()))
    return found


def _without_seconds(score: Transcription) -> Transcription:
    """The seconds that follow from tempo marks say nothing of when a note was played."""
    unknown = torch.full((len(score.notes),), math.nan, dtype=torch.float64)
    return replace(score, notes=replace(score.notes, onset_s=unknown, offset_s=unknown))


def _midi(file: Path) -> Annotation:
    """The notes, which last under the pedal as MAESTRO's labels do. A quantised file is a score too."""
    take, _ = read_midi_take(file)
    score = None if take.notes.score_duration_q is None else _without_seconds(take)
    return Annotation(read_midi(file, pedal=True), score=score)


def _table(file: Path, signatures: IndexRow) -> Annotation:
    role = _named_role(file)
    if role in (None, "notes"):
        table = read_table(file)
        role = role or _role_by_content(table)
    if role == "f0":
        return Annotation(contour=read_contour(file))
    if role == "beats":
        return Annotation(beats=read_beats(file))
    if role == "chords":
        return Annotation(chords=read_chords(file))

    notes = notes_of_table(table, ignored=("score_onset_q", "score_duration_q", "cents"))
    has_cents = table.find("cents") is not None and any(table.texts("cents"))
    sung_notes = notes_of_table(table, ignored=("score_onset_q", "score_duration_q")) if has_cents else None
    return Annotation(notes, sung_notes, score_of_table(table, signatures))


def _named_role(file: Path) -> str | None:
    if piece_name(file) != file.stem:
        return file.stem.rpartition(".")[2].lower()
    return _ROLE_OF_SUFFIX.get(file.suffix.lower())


def _role_by_content(table: Table) -> str:
    """Which of `_ROLES` a table has, by its header or else by its shape."""
    table = without_labels(table, 2)
    has_ends = find_time(table, (*OFFSET, "duration", "dur", "length")) is not None
    if table.find(*HERTZ) is not None and not has_ends:
        return "f0"
    if not len(table):
        return "notes"
    if all(map(_CHORD_LABEL.fullmatch, table.texts(table.width - 1))):
        return "chords"
    if has_ends:
        return "notes"
    if table.width == 1 or table.texts(0) == table.texts(1):  # Audacity and ASAP write a beat's time twice.
        return "beats"
    if table.width == 2:
        is_framed = len(table) > 1 and table.numbers(0).diff().median() < _LONGEST_HOP_S
        return "f0" if is_framed else "beats"
    return "notes"
