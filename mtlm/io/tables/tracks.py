"""Tables of things in time: f0 contours, beats and chords.

A column is found by the names that common tools give it, or else by its place, from 0.
"""

import re
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.files import MAX_SECONDS, AnyPath, read_bytes, write_bytes
from mtlm.io.tables.aist import aist_in_seconds
from mtlm.io.tables.labels import without_labels
from mtlm.io.tables.praat import praat_table
from mtlm.io.tables.read import MAX_BYTES, Table, parse_table, read_table
from mtlm.io.tables.write import write_table
from mtlm.music import Beats, Chord, Contour

ONSET = ("onset", "onset time", "start", "start time", "begin", "time", "times", "timestamp", "t", "seconds", "sec")
OFFSET = ("offset", "offset time", "end", "end time", "stop")
HERTZ = ("f0 hz", "frequency hz", "freq hz", "pitch hz", "f0", "frequency", "freq", "hz")

_UNITS = ("s", "sec", "seconds", "", "ms")
_CONFIDENCE = ("confidence", "conf", "periodicity", "voiced prob", "probability", "voicing", "voiced")

# Set by hand.
_VOICED_CONFIDENCE = 0.5
_JOIN_S = 0.01  # An event that ends within this of the next onset ends on it.
_MIN_HZ = 20
_MAX_HZ = 20_000

# Labels that say only which beats are downbeats.
_BEAT_KINDS = ({"0", "1"}, {"true", "false"}, {"b", "db"}, {"b", "db", "br"}, {"beat", "downbeat"})
_DOWNBEAT_KINDS = ("1", "true", "db", "downbeat")
# Labels whose group is the beat's place in its bar: "3" or "3.0", "3.000e+00", and "12.3" (bar and beat).
_BEAT_NUMBERS = (r"(\d{1,2})(?:[.,]0*)?", r"(\d)\.0+[eE]\+0+", r"-?\d+[.:,|](\d{1,2})")


def find_time(table: Table, names: Iterable[str]) -> int | None:
    """The place of a column with one of `names`, with or without a unit after it."""
    return table.find(*(f"{name} {unit}" for name in names for unit in _UNITS))


def read_times(table: Table, place: int) -> Tensor:
    """A column of times in seconds [rows]."""
    name = table.header[place] if place < len(table.header) else ""
    in_milliseconds = re.search(r"(?i:[\W_]ms\W*$)|[a-z]Ms$", name)
    times = table.numbers(place) / (1000 if in_milliseconds else 1)
    in_range = times.abs() <= MAX_SECONDS
    table.require(in_range, f"the time is past the limit of {MAX_SECONDS // 3600} hours; give seconds")
    return times


def _require_rising(table: Table, times: Tensor, what: str) -> None:
    rising = torch.cat([torch.ones(1, dtype=torch.bool), times.diff() > 0])
    table.require(rising, f"the {what} are unsorted or repeated: this time is not later than the one before")


def _require_seconds(table: Table, time_s: Tensor, longest_step_s: float) -> None:
    """Refuse times that are plainly counted in something else, which the file does not name."""
    if len(time_s) > 3 and (time_s == time_s.round()).all() and time_s.diff().median() >= longest_step_s:
        raise InputError(
            f"{table.path}: the times look like frames or milliseconds; give seconds, or name them time_ms"
        )


def _first_other(taken: int | None) -> int:
    """The first column but `taken`."""
    return int(taken == 0)


def _filled(table: Table, needed: int, what: str) -> Table:
    """The table, which must have rows, without its row labels and in seconds."""
    if not len(table):
        raise InputError(f"{table.path}: holds no {what}")
    return aist_in_seconds(without_labels(table, needed))


def holds_durations(table: Table, likely: bool = False) -> bool:
    """Whether the second column, after the onsets, holds durations and not offsets. `likely` settles a close case."""
    onset_s = table.numbers(0)
    second = table.numbers(1, missing=True)
    too_early = second < onset_s  # to be an offset
    if too_early.double().mean() > 0.5:
        return True

    # As durations, they may join each event to the next; offsets that early would be a fault.
    end_s = (onset_s + second)[:-1]
    next_s = onset_s[1:]
    if len(table) > 2 and too_early.any() and (end_s - next_s).abs().max() < _JOIN_S:
        return True
    never_overlap = (end_s < next_s + _JOIN_S).all()
    return bool(likely and (too_early.any() or never_overlap))


def read_contour(path: AnyPath) -> Contour:
    """Read `time, f0 in Hz[, confidence]`, or a Praat PitchTier or Pitch, as a contour of [T] frames.

    An f0 that is 0, negative, NaN or blank is unvoiced. In a file that marks no frame so, a frame is unvoiced if its
    confidence is under one half.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_bytes(b"time,f0\\n0.00,0\\n0.01,220\\n", f"{folder}/f0.csv")
        ...     read_contour(f"{folder}/f0.csv").hz
        tensor([  0., 220.])
    """
    data = read_bytes(Path(path), MAX_BYTES)
    praat = praat_table(Path(path), data)
    table = _filled(parse_table(Path(path), data) if praat is None else praat, 2, "f0 frames")
    if table.find("duration", "duration s") is not None or find_time(table, OFFSET) is not None:
        raise InputError(f"{path}: is a table of notes, not an f0 contour")

    # The f0 is in the column that is named for it, or else in the one after the time.
    time_column = find_time(table, ONSET)
    named_column, is_midi = _find_f0(table)
    is_named = named_column is not None
    if time_column is None:
        time_column = _first_other(named_column)
    f0_column = time_column + 1 if named_column is None else named_column
    if max(table.width, len(table.header)) <= max(time_column, f0_column):
        raise InputError(f"{path}: an f0 contour needs two columns, the time in seconds and the f0 in Hz")

    time_s = read_times(table, time_column)
    hz = table.numbers(f0_column, missing=True).nan_to_num(0).clamp(min=0)
    _require_rising(table, time_s, "frames")
    if is_midi:
        hz = torch.where(hz > 0, 440 * 2 ** ((hz - 69) / 12), 0)

    # Refuse tables of other things.
    table.require(hz < _MAX_HZ, f"the f0 is above {_MAX_HZ:,} Hz")
    if not is_named and len(table) > 2 and (hz > time_s).all() and (hz[:-1] < time_s[1:] + 1).all():
        raise InputError(f"{path}: the second column holds end times, as in a table of notes, and not an f0 in Hz")
    _require_seconds(table, time_s, longest_step_s=1)
    if hz.any() and hz.max() < _MIN_HZ:
        number = table.dropped + f0_column + 1
        raise InputError(f"{path}: column {number} is not an f0 in Hz: every value is under {_MIN_HZ}")

    confidence = _read_confidence(table, unnamed_column=None if is_named else f0_column + 1)
    if confidence is not None and hz.all():  # CREPE gives an f0 even in silence, where only its confidence falls.
        hz = hz * (confidence >= _VOICED_CONFIDENCE)
    amplitude = None
    if (amplitude_column := table.find("amplitude", "rms")) is not None:
        amplitude = table.numbers(amplitude_column, missing=True).nan_to_num(0).float()
    return Contour(time_s, hz.float(), confidence, amplitude)


def _find_f0(table: Table) -> tuple[int | None, bool]:
    """The column that is named as an f0, if any, and whether it holds MIDI numbers in place of Hz."""
    hertz = table.find(*HERTZ)
    midi = table.find("midi", "midi pitch", "pitch midi", "f0 midi") if hertz is None else None
    vague = table.find("pitch", "value")
    column = next((place for place in (hertz, midi, vague) if place is not None), None)
    return column, midi is not None


def _read_confidence(table: Table, unnamed_column: int | None) -> Tensor | None:
    """[rows] from 0 to 1: the column named so, or else `unnamed_column` if it is the last and its values fit."""
    column = table.find(*_CONFIDENCE)
    if column is None and unnamed_column == table.width - 1 and all(map(_is_share, table.texts(unnamed_column))):
        column = unnamed_column
    return None if column is None else _shares(table, column).float()


def _is_share(cell: str) -> bool:
    try:
        return 0 <= float(cell.replace(",", ".")) <= 1
    except ValueError:
        return False


def _shares(table: Table, place: int) -> Tensor:
    """A column [rows] of numbers from 0 to 1, or of "true" and "false"."""
    cells = [cell.casefold() for cell in table.texts(place)]
    if set(cells) <= {"true", "false"}:
        return torch.tensor([cell == "true" for cell in cells])
    shares = table.numbers(place, missing=True).nan_to_num(0)
    table.require((shares > -0.01) & (shares < 1.01), "a confidence must lie between 0 and 1")
    return shares.clamp(0, 1)


def read_beats(path: AnyPath) -> Beats:
    """Read `time[, beat in bar]`. The label may be "bar.beat"; labels that merely count the beats are ignored.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_bytes(b"0.5 4\\n1.0 1\\n", f"{folder}/beats.txt")
        ...     read_beats(f"{folder}/beats.txt").beat_in_bar
        tensor([4, 1])
    """
    table = _filled(read_table(path), 1, "beats")
    time_column = find_time(table, (*ONSET, "beat time", "beat times"))
    label_column = table.find("beat in bar", "beat position", "beat number", "position", "beat", "label", "downbeat")
    if time_column is None:
        if table.width == 1:  # One column holds the times, whatever its name.
            label_column = None
        time_column = _first_other(label_column)

    time_s = read_times(table, time_column)
    _require_rising(table, time_s, "beats")
    _require_seconds(table, time_s, longest_step_s=10)

    if label_column is None:
        label_column = _unnamed_label_column(table, time_column)
    places = _places_in_bar(table.texts(label_column))
    if places is None and table.width == 2 and all(re.fullmatch(r"\d+,\d{2,}", ",".join(row)) for row in table.rows):
        raise table.error(0, f"{','.join(table.rows[0])} may be one number or two; write times with a decimal point")
    if places is None and label_column == table.find("beat in bar") and any(table.texts(label_column)):
        # A column of this name is believed, even if it has no downbeat.
        numbers = table.numbers(label_column)
        table.require((numbers >= 1) & (numbers <= 64) & (numbers == numbers.round()), "beat_in_bar must be 1 to 64")
        places = numbers.long().tolist()
    return Beats(time_s, None if places is None else torch.tensor(places))


def _unnamed_label_column(table: Table, time_column: int) -> int:
    """Audacity and ASAP write each time twice, as the start and the end of a label; others put a duration between."""
    following = table.texts(time_column + 1)
    has_time_twice = table.texts(time_column) == following
    has_duration = not table.header and table.width > time_column + 2 and _places_in_bar(following) is None
    return time_column + (2 if has_time_twice or has_duration else 1)


def _places_in_bar(labels: list[str]) -> list[int] | None:
    """Each beat's place in its bar, from 1, if the labels say so."""
    kinds = [label.casefold().split(",")[0] for label in labels]
    if set(kinds) in _BEAT_KINDS:
        return _count_from_downbeats([kind in _DOWNBEAT_KINDS for kind in kinds])

    for pattern in _BEAT_NUMBERS:
        matches = [match for label in labels if (match := re.fullmatch(pattern, label))]
        if len(matches) == len(labels):
            places = [int(match[1]) for match in matches]
            never_restarts = len(places) > 4 and places == list(range(places[0], places[0] + len(places)))
            return places if min(places) == 1 and max(places) <= 64 and not never_restarts else None
    return None


def _count_from_downbeats(is_downbeat: list[bool]) -> list[int]:
    """Each beat's place in its bar. The beats before the first downbeat end a bar as long as the next, or of 4."""
    downbeats = [row for row, starts_bar in enumerate(is_downbeat) if starts_bar]
    pick_up = downbeats[0]
    bar_length = downbeats[1] - pick_up if len(downbeats) > 1 else 4
    place = max(1, bar_length - pick_up)

    places = []
    for starts_bar in is_downbeat:
        place = 1 if starts_bar else place + 1
        places.append(place)
    return places


def read_chords(path: AnyPath) -> tuple[Chord, ...]:
    """Read `onset, offset, label`, as in a .lab file. Without offsets, each chord lasts until the next row."""
    table = _filled(read_table(path), 3, "chords")
    onset = find_time(table, ONSET)
    offset = find_time(table, OFFSET)
    label = table.find("label", "chord", "chord label", "value")
    duration = find_time(table, ("duration",))
    if onset is None or label is None:  # The columns are the onset, perhaps an offset or a duration, and the label.
        onset = 0
        offset = None
        label = 2 if table.width > 2 else 1
        if table.width > 2:
            if holds_durations(table):
                duration = 1
            else:
                offset = 1

    onset_s = read_times(table, onset)
    if offset is not None:
        offset_s = read_times(table, offset)
    elif duration is not None:
        offset_s = onset_s + read_times(table, duration)
    else:
        offset_s = torch.cat([onset_s[1:], onset_s[-1:]])
    table.require(offset_s >= onset_s, "the chord ends before it starts")

    labels = table.texts(label)
    for row, text in enumerate(labels):
        if not re.fullmatch(r"N|X|N\.?C\.?|[A-G].*", text):
            raise table.error(row, f"{text[:40]!r} is not a chord label such as C:maj or N")
        if text.count("(") != text.count(")"):  # A comma in a Harte label, as in C:(1,5), was taken for a separator.
            labels[row] = ",".join(table.rows[row][label:])
    return tuple(sorted(map(Chord, onset_s.tolist(), offset_s.tolist(), labels)))


def write_beats(beats: Beats, path: AnyPath) -> None:
    """Write the table that `read_beats` reads: each beat's time and, if known, its place in the bar."""
    columns = {"time_s": [round(time_s, 4) for time_s in beats.time_s.tolist()]}
    if beats.beat_in_bar is not None:
        columns["beat_in_bar"] = beats.beat_in_bar.tolist()
    write_table(columns, zip(*columns.values(), strict=True), path)


def write_chords(chords: Iterable[Chord], path: AnyPath) -> None:
    """Write a .lab file as mir_eval reads it: onset, offset and label, separated by tabs."""
    lines = (f"{chord.onset_s:.6f}\t{chord.offset_s:.6f}\t{''.join(chord.label.split())}\n" for chord in chords)
    write_bytes("".join(lines).encode(), path)
