"""Tables of notes: our CSV format, and those of other tools."""

import math
import re
from decimal import Decimal
from typing import Any

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.files import MAX_QUARTERS, AnyPath
from mtlm.io.table import Table, read_table
from mtlm.io.table_write import table_bytes, unguarded
from mtlm.io.tracks import HERTZ, OFFSET, ONSET, find_time, read_times
from mtlm.music import UNPITCHED, Notes, Transcription

COLUMNS = ("onset_s", "offset_s", "pitch", "score_onset_q", "score_duration_q", "cents", "confidence")


def notes_csv(transcription: Transcription) -> bytes:
    """One row a note. A column that is not known is empty; `sound` is added where it is known."""
    columns = COLUMNS if transcription.notes.sound is None else (*COLUMNS, "sound")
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

    The pitch is a MIDI number or a frequency; what lies between two semitones becomes `cents`. Without a header the
    columns are `onset, offset, pitch`, or `onset, pitch, duration` as Tony writes them.
    """
    table = read_table(path)
    onset, offset = find_time(table, ONSET), find_time(table, OFFSET)
    duration = find_time(table, ("duration", "dur", "length"))
    pitch = table.find("midi pitch", "pitch midi", "midi", "midi note", "pitch", "note", "note number", *HERTZ, "value")
    optional = {name: table.find(name) for name in (*COLUMNS[3:], "velocity", "sound")}
    if onset is None or pitch is None or (offset is None and duration is None):
        if any(place is not None for place in (onset, offset, pitch)) or table.width < 3:
            raise InputError(f"{path}: a table of notes needs the columns onset_s, offset_s and pitch")
        onset, (offset, duration, pitch) = 0, _unnamed_layout(table)
        if offset is not None:
            optional = _unnamed_extras(table)
    onset_s = read_times(table, onset)
    offset_s = read_times(table, offset) if offset is not None else onset_s + read_times(table, duration or 0)
    table.require(offset_s >= onset_s, "the note ends before it starts")
    exact = _read_pitch(table, pitch, like_tony=duration == pitch + 1)
    columns = _read_optional(table, optional)
    if (exact != exact.round()).any():
        columns["cents"] = (columns.get("cents", 0) + 100 * (exact - exact.round())).float()
    return Notes(onset_s, offset_s, exact.round().long(), **columns).sorted()


def _unnamed_layout(table: Table) -> tuple[int | None, int | None, int]:
    """The places of the offset, the duration and the pitch in a table whose first column is the onset."""
    onset, second, third = table.numbers(0), table.numbers(1, missing=True), table.numbers(2, missing=True)
    # A pitch is a large number, as a MIDI number or in Hz, and a duration a small one.
    if third.nanmedian() < 16 <= second.nanmedian():
        return None, 2, 1
    if (second < onset).double().mean() > 0.5:
        return None, 1, 2
    return 1, None, 2


def _unnamed_extras(table: Table) -> dict[str, int | None]:
    """The columns after the pitch: a velocity alone, or those of our own format."""
    if table.width == 4:
        return {"velocity": 3} if all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in table.texts(3)) else {}
    return {name: place for place, name in enumerate((*COLUMNS, "sound")) if place >= 3}


def _read_pitch(table: Table, place: int, like_tony: bool) -> Tensor:
    """Fractional MIDI numbers [rows], `UNPITCHED` for a blank. Tony writes Hz, which for a bass stay under 127."""
    values = table.numbers(place, missing=max(table.width, len(table.header)) > 3)
    pitched = ~values.isnan() & (values != UNPITCHED)
    whole = (values == values.round())[pitched].all()
    says_midi = place < len(table.header) and ("midi" in table.header[place].casefold() or whole)
    if place == table.find(*HERTZ) or (not says_midi and ((values > 127).any() or (like_tony and not whole))):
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
        values = table.numbers(place, missing=True)
        if values.isnan().all():
            continue
        if name == "velocity":
            columns[name] = table.numbers(place).round().clamp(1, 127).long()
        elif name.startswith("score"):
            table.require(values.abs() <= MAX_QUARTERS, f"{name} needs a number up to {MAX_QUARTERS:,}")
            columns[name] = values
        else:
            columns[name] = values.float()
    return columns
