"""Tables of notes: our CSV format, and those of other tools."""

import math
import re
from decimal import Decimal
from typing import Any

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.files import MAX_QUARTERS, AnyPath
from mtlm.io.tables.labels import names_recording, without_labels
from mtlm.io.tables.read import Table, read_table
from mtlm.io.tables.tracks import HERTZ, OFFSET, ONSET, find_time, holds_durations, read_times
from mtlm.io.tables.write import table_bytes, unguarded
from mtlm.music import UNPITCHED, Notes, Transcription
from mtlm.music.spelling import named_pitch

COLUMNS = ("onset_s", "offset_s", "pitch", "score_onset_q", "score_duration_q", "cents", "confidence")
_WHERE_KNOWN = ("sound", "staff", "voice", "velocity", "release_s")

_PITCH = ("midi pitch", "pitch midi", "midi", "midi note", "pitch", "note", "note number", *HERTZ, "value")
_NAMES = ("note name", "pitch name", "name", "label")
# A letter, accidentals, an octave with its sign, and the cents that librosa appends.
_NOTE_NAME = re.compile(r"([A-Ga-g]) ?([#♯b♭x𝄪𝄫♮]{0,2}) ?([-\u2212]{0,2})([0-9])([-+][0-9]{1,2})?")


def notes_csv(transcription: Transcription) -> bytes:
    """One row a note. A column that is not known is empty; the last five are there only if known."""
    columns = (*COLUMNS, *(name for name in _WHERE_KNOWN if getattr(transcription.notes, name) is not None))
    rows = ([_cell(name, getattr(note, name)) for name in columns] for note in transcription.notes)
    return table_bytes(columns, rows)


def _cell(column: str, value: float | str | None) -> Decimal | str | None:
    """Numbers are plain decimals of at most six places."""
    if value is None or isinstance(value, str):
        return value
    if math.isnan(value) or (column == "pitch" and value == UNPITCHED):
        return None
    return Decimal(f"{round(value, 6) + 0.0:.6f}".rstrip("0").rstrip("."))


def read_notes(path: AnyPath) -> Notes:
    """Read a table of notes, sorted by onset.

    The pitch is a MIDI number, a frequency or a name; what lies between two semitones becomes `cents`. Without a header
    the columns are `onset, offset, pitch`, `onset, duration, pitch`, or `onset, pitch, duration` as Tony writes them.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := pathlib.Path(folder, "notes.csv")).write_text("0,0.5,C4\\n0.5,1,F#3\\n")
        ...     read_notes(path).pitch
        tensor([60, 54])
    """
    table = read_table(path)
    from_annotator = _is_from_annotator(table)
    table = without_labels(table, 3)
    onset, offset = find_time(table, ONSET), find_time(table, OFFSET)
    duration = find_time(table, ("duration", "dur", "length"))
    pitch = table.find(*_PITCH)
    if pitch is None and (name := table.find(*_NAMES)) is not None and any(_note_names(table, name)):
        pitch = name
    optional = {name: table.find(name) for name in (*COLUMNS[3:], *_WHERE_KNOWN)}
    if onset is None or pitch is None or (offset is None and duration is None):
        if any(place is not None for place in (onset, offset, pitch)) or table.width < 3:
            raise InputError(f"{path}: a table of notes needs the columns onset_s, offset_s and pitch")
        onset, (offset, duration, pitch) = 0, _unnamed_layout(table, from_annotator)
        if offset is not None:
            optional = _unnamed_extras(table)
    onset_s = read_times(table, onset)
    offset_s = read_times(table, offset) if offset is not None else onset_s + read_times(table, duration or 0)
    table.require(offset_s >= onset_s, "the note ends before it starts")
    exact = _read_pitch(table, pitch, hertz_likely=from_annotator or duration == pitch + 1)
    columns = _read_optional(table, optional)
    if "release_s" in columns:
        columns["release_s"] = columns["release_s"].where(~columns["release_s"].isnan(), offset_s)
        table.require(columns["release_s"] >= onset_s, "the key is released before it is struck")
    if (exact != exact.round()).any():
        columns["cents"] = (columns.get("cents", 0) + 100 * (exact - exact.round())).float()
    return Notes(onset_s, offset_s, exact.round().long(), **columns).sorted()


def _is_from_annotator(table: Table) -> bool:
    """Sonic Annotator names the recording, or else is known by the nine decimals that it gives to times alone."""
    exact = [bool(re.fullmatch(r"\d+\.\d{9}", cell)) for row in table.rows[:1] for cell in row[:3]]
    return names_recording(table) or (not table.header and exact == [True, True, False])


def _note_names(table: Table, place: int) -> list[float | None]:
    """The fractional MIDI number of each cell of a column that is a name such as F#3, with C4 as 60."""
    names = [_NOTE_NAME.fullmatch(cell) for cell in table.texts(place)]
    # music21 writes B flat as "B-". That is meant if "B-4" and the like stand beside names with no sign.
    hyphened = {name[4] for name in names if name and name[3]}
    flats = bool(hyphened - {"1", "2"}) and any(name and not name[2] + name[3] for name in names)

    def number(letter: str, signs: str, hyphens: str, octave: str, cents: str | None) -> float:
        signs, sign = (signs + "b" * len(hyphens), 1) if flats else (signs, -1 if hyphens else 1)
        return named_pitch(letter, signs, sign * int(octave)) + int(cents or 0) / 100

    return [name and number(*name.groups()) for name in names]


def _unnamed_layout(table: Table, from_annotator: bool) -> tuple[int | None, int | None, int]:
    """The places of the offset, the duration and the pitch in a table whose first column is the onset."""
    second, third = (
        math.inf
        if any(map(_NOTE_NAME.fullmatch, table.texts(place)))
        else table.numbers(place, missing=True).nanmedian()
        for place in (1, 2)
    )
    # A pitch is a name or a large number, as a MIDI number or in Hz, and a duration is a small one.
    if third < 16 <= second:
        return None, 2, 1
    if holds_durations(table, likely=from_annotator):
        return None, 1, 2
    return 1, None, 2


def _unnamed_extras(table: Table) -> dict[str, int | None]:
    """The columns after the pitch: a velocity alone, or those of our own format."""
    if table.width == 4:
        return {"velocity": 3} if all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in table.texts(3)) else {}
    return {name: place for place, name in enumerate((*COLUMNS, "sound")) if place >= 3}


def _read_pitch(table: Table, place: int, hertz_likely: bool) -> Tensor:
    """Fractional MIDI numbers [rows], `UNPITCHED` for a blank. Some tools write Hz, which for a bass stay under 127."""
    names, blanks = _note_names(table, place), max(table.width, len(table.header)) > 3
    if named := any(name is not None for name in names):
        for row, (cell, name) in enumerate(zip(cells := table.texts(place), names, strict=True)):
            if name is None and not (cell.isdecimal() or (blanks and not cell)):
                raise table.error(row, f"{cell[:40]!r} is not a note name such as C4, F#3 or Bb2")
        numbers = [float(cell or "nan") if name is None else name for cell, name in zip(cells, names, strict=True)]
        values = torch.tensor(numbers, dtype=torch.float64)
    else:
        values = table.numbers(place, missing=blanks)
    pitched = ~values.isnan() & (named | (values != UNPITCHED))
    whole = (values == values.round())[pitched].all()
    says_midi = place < len(table.header) and ("midi" in table.header[place].casefold() or whole)
    seems_hertz = not says_midi and ((values > 127).any() or (hertz_likely and not whole))
    if not named and (place == table.find(*HERTZ) or seems_hertz):
        values = 69 + 12 * torch.log2(values / 440)
    table.require(~pitched | ((values > -0.5) & (values < 127.5)), "the pitch is outside MIDI's 0 to 127")
    return torch.where(pitched, values, UNPITCHED)


def _read_optional(table: Table, places: dict[str, int | None]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, place in places.items():
        if place is None or not any(cells := table.texts(place)):
            continue
        if name == "sound":
            columns[name] = tuple(map(unguarded, cells))
            continue
        if name in ("staff", "voice"):  # Other tools put words under these names.
            if all(re.fullmatch(r"[0-9]{1,4}([.,]0*)?", cell) for cell in cells):
                columns[name] = table.numbers(place).long()
            continue
        values = table.numbers(place, missing=True)
        if values.isnan().all():
            continue
        if name == "velocity":
            columns[name] = table.numbers(place).round().clamp(1, 127).long()
        elif name == "release_s":
            columns[name] = values
        elif name.startswith("score"):
            table.require(values.abs() <= MAX_QUARTERS, f"{name} needs a number up to {MAX_QUARTERS:,}")
            columns[name] = values
        else:
            columns[name] = values.float()
    return columns
