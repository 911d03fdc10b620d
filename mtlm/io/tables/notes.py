"""Tables of notes: our CSV format, and those of other tools. A column is given by its place, from 0."""

import math
import re
from decimal import Decimal
from typing import Any, NamedTuple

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
_PITCH_OR_DURATION = 16
"""An unnamed column with a median of this or more is a pitch (MIDI or Hz), and not seconds. Set by hand."""


class _Layout(NamedTuple):
    """The places of a table's columns. It has an offset or a duration."""

    onset: int
    offset: int | None
    duration: int | None
    pitch: int
    optional: dict[str, int | None]
    """By the name of a field of `Notes`."""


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
    return notes_of_table(read_table(path))


def notes_of_table(table: Table, ignored: tuple[str, ...] = ()) -> Notes:
    """`read_notes` of a table that has been read, less the optional columns that are `ignored`."""
    from_annotator = _is_from_annotator(table)
    table = without_labels(table, 3)
    layout = _layout(table, from_annotator)

    onset_s = read_times(table, layout.onset)
    if layout.offset is not None:
        offset_s = read_times(table, layout.offset)
    else:
        offset_s = onset_s + read_times(table, layout.duration or 0)
    table.require(offset_s >= onset_s, "the note ends before it starts")

    is_from_tony = layout.duration == layout.pitch + 1
    exact_pitch = _read_pitch(table, layout.pitch, hertz_likely=from_annotator or is_from_tony)
    pitch = exact_pitch.round()

    columns = _read_optional(table, {name: place for name, place in layout.optional.items() if name not in ignored})
    if "release_s" in columns:
        columns["release_s"] = columns["release_s"].where(~columns["release_s"].isnan(), offset_s)
        table.require(columns["release_s"] >= onset_s, "the key is released before it is struck")
    if (exact_pitch != pitch).any():
        columns["cents"] = (columns.get("cents", 0) + 100 * (exact_pitch - pitch)).float()
    return Notes(onset_s, offset_s, pitch.long(), **columns).sorted()


def _layout(table: Table, from_annotator: bool) -> _Layout:
    """The columns by their names, or by their content if the table names none of them."""
    onset = find_time(table, ONSET)
    offset = find_time(table, OFFSET)
    duration = find_time(table, ("duration", "dur", "length"))
    pitch = table.find(*_PITCH)
    if pitch is None and (name := table.find(*_NAMES)) is not None and any(_note_names(table, name)):
        pitch = name
    optional = {name: table.find(name) for name in (*COLUMNS[3:], *_WHERE_KNOWN)}
    if onset is not None and pitch is not None and (offset is not None or duration is not None):
        return _Layout(onset, offset, duration, pitch, optional)

    if any(place is not None for place in (onset, offset, pitch)) or table.width < 3:
        raise InputError(f"{table.path}: a table of notes needs the columns onset_s, offset_s and pitch")
    second = _typical_value(table, 1)
    third = _typical_value(table, 2)
    if third < _PITCH_OR_DURATION <= second:
        return _Layout(onset=0, offset=None, duration=2, pitch=1, optional=optional)
    if holds_durations(table, likely=from_annotator):
        return _Layout(onset=0, offset=None, duration=1, pitch=2, optional=optional)
    return _Layout(onset=0, offset=1, duration=None, pitch=2, optional=_unnamed_extras(table))


def _typical_value(table: Table, place: int) -> float:
    """A column's median, or inf if it holds note names."""
    if any(map(_NOTE_NAME.fullmatch, table.texts(place))):
        return math.inf
    return float(table.numbers(place, missing=True).nanmedian())


def _is_from_annotator(table: Table) -> bool:
    """Sonic Annotator names the recording, or else is known by the nine decimals that it gives to times alone."""
    first_cells = table.rows[0][:3] if table.rows else []
    has_nine = [bool(re.fullmatch(r"\d+\.\d{9}", cell)) for cell in first_cells]
    return names_recording(table) or (not table.header and has_nine == [True, True, False])


def _note_names(table: Table, place: int) -> list[float | None]:
    """The fractional MIDI number of each cell of a column that is a name such as F#3, with C4 as 60."""
    matches = [_NOTE_NAME.fullmatch(cell) for cell in table.texts(place)]
    names = [match.groups() for match in matches if match]

    # music21 writes B flat as "B-". That is meant if "B-4" and the like stand beside names with no sign.
    has_high_hyphen = any(hyphens and octave not in ("1", "2") for _, _, hyphens, octave, _ in names)
    has_plain_name = any(not accidentals and not hyphens for _, accidentals, hyphens, _, _ in names)
    hyphen_is_flat = has_high_hyphen and has_plain_name

    def number(letter: str, accidentals: str, hyphens: str, octave: str, cents: str | None) -> float:
        if hyphen_is_flat:
            pitch = named_pitch(letter, accidentals + "b" * len(hyphens), int(octave))
        else:
            pitch = named_pitch(letter, accidentals, -int(octave) if hyphens else int(octave))
        return pitch + int(cents or 0) / 100

    return [number(*match.groups()) if match else None for match in matches]


def _unnamed_extras(table: Table) -> dict[str, int | None]:
    """The columns after the pitch: a velocity alone, or those of our own format."""
    if table.width == 4:
        return {"velocity": 3} if all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in table.texts(3)) else {}
    return {name: place for place, name in enumerate((*COLUMNS, "sound")) if place >= 3}


def _read_pitch(table: Table, place: int, hertz_likely: bool) -> Tensor:
    """Fractional MIDI numbers [rows], `UNPITCHED` for a blank. Some tools write Hz, which for a bass stay under 127."""
    names = _note_names(table, place)
    has_names = any(name is not None for name in names)
    allows_blanks = max(table.width, len(table.header)) > 3  # Another column can then name an unpitched sound.
    if has_names:
        numbers = []
        for row, (cell, name) in enumerate(zip(table.texts(place), names, strict=True)):
            if name is None and not (cell.isdecimal() or (allows_blanks and not cell)):
                raise table.error(row, f"{cell[:40]!r} is not a note name such as C4, F#3 or Bb2")
            numbers.append(float(cell or "nan") if name is None else name)
        values = torch.tensor(numbers, dtype=torch.float64)
    else:
        values = table.numbers(place, missing=allows_blanks)
    pitched = ~values.isnan() & (has_names | (values != UNPITCHED))

    all_whole = (values == values.round())[pitched].all()
    says_midi = place < len(table.header) and ("midi" in table.header[place].casefold() or all_whole)
    seems_hertz = not says_midi and ((values > 127).any() or (hertz_likely and not all_whole))
    if not has_names and (place == table.find(*HERTZ) or seems_hertz):
        values = 69 + 12 * torch.log2(values / 440)
    table.require(~pitched | ((values > -0.5) & (values < 127.5)), "the pitch is outside MIDI's 0 to 127")
    return torch.where(pitched, values, UNPITCHED)


def _read_optional(table: Table, places: dict[str, int | None]) -> dict[str, Any]:
    """The columns [rows] at `places` that hold anything, as keyword arguments for `Notes`."""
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
