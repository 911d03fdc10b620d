"""Tables of things in time: f0 contours, beats and chords."""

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
from mtlm.music import Beats, Chord, Contour

ONSET = ("onset", "onset time", "start", "start time", "begin", "time", "times", "timestamp", "t", "seconds", "sec")
OFFSET = ("offset", "offset time", "end", "end time", "stop")
HERTZ = ("f0 hz", "frequency hz", "freq hz", "pitch hz", "f0", "frequency", "freq", "hz")

_UNITS = ("s", "sec", "seconds", "", "ms")
_VOICED_CONFIDENCE = 0.5


def find_time(table: Table, names: Iterable[str]) -> int | None:
    """The place of a column with one of `names`, with or without a unit after it."""
    return table.find(*(f"{name} {unit}" for name in names for unit in _UNITS))


def read_times(table: Table, place: int) -> Tensor:
    """A column of times in seconds [rows]."""
    name = table.header[place] if place < len(table.header) else ""
    times = table.numbers(place) / (1000 if re.search(r"(?i:[\W_]ms\W*$)|[a-z]Ms$", name) else 1)
    table.require(
        times.abs() <= MAX_SECONDS, f"the time is past the limit of {MAX_SECONDS // 3600} hours; give seconds"
    )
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
    onset_s, second = table.numbers(0), table.numbers(1, missing=True)
    too_early = second < onset_s
    # As durations, they would join each event to the next; offsets that early would be a fault.
    joined = len(table) > 2 and too_early.any() and ((onset_s + second)[:-1] - onset_s[1:]).abs().max() < 0.01
    in_turn = ((onset_s + second)[:-1] < onset_s[1:] + 0.01).all()
    return bool(too_early.double().mean() > 0.5 or joined or (likely and (too_early.any() or in_turn)))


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
    time, hertz = find_time(table, ONSET), table.find(*HERTZ)
    midi = table.find("midi", "midi pitch", "pitch midi", "f0 midi") if hertz is None else None
    value = next((place for place in (hertz, midi, table.find("pitch", "value")) if place is not None), None)
    time = _first_other(value) if time is None else time
    named = value is not None
    value = time + 1 if value is None else value
    if max(table.width, len(table.header)) <= max(time, value):
        raise InputError(f"{path}: an f0 contour needs two columns, the time in seconds and the f0 in Hz")
    time_s, hz = read_times(table, time), table.numbers(value, missing=True).nan_to_num(0).clamp(min=0)
    _require_rising(table, time_s, "frames")
    if midi is not None:
        hz = torch.where(hz > 0, 440 * 2 ** ((hz - 69) / 12), 0)
    table.require(hz < 20_000, "the f0 is above 20,000 Hz")
    if not named and len(table) > 2 and (hz > time_s).all() and (hz[:-1] < time_s[1:] + 1).all():
        raise InputError(f"{path}: the second column holds end times, as in a table of notes, and not an f0 in Hz")
    _require_seconds(table, time_s, 1)
    if hz.any() and hz.max() < 20:
        raise InputError(f"{path}: column {table.dropped + value + 1} is not an f0 in Hz: every value is under 20")
    place = table.find("confidence", "conf", "periodicity", "voiced prob", "probability", "voicing", "voiced")
    if place is None and not named and table.width == value + 2 and all(map(_is_share, table.texts(value + 1))):
        place = value + 1
    confidence = None if place is None else _shares(table, place).float()
    if confidence is not None and hz.all():  # CREPE gives an f0 even in silence, where only its confidence falls.
        hz = hz * (confidence >= _VOICED_CONFIDENCE)
    amplitude = table.find("amplitude", "rms")
    return Contour(
        time_s,
        hz.float(),
        confidence,
        None if amplitude is None else table.numbers(amplitude, missing=True).nan_to_num(0).float(),
    )


def _is_share(cell: str) -> bool:
    try:
        return 0 <= float(cell.replace(",", ".")) <= 1
    except ValueError:
        return False


def _shares(table: Table, place: int) -> Tensor:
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
    time = find_time(table, (*ONSET, "beat time", "beat times"))
    label = table.find("beat in bar", "beat position", "beat number", "position", "beat", "label", "downbeat")
    if time is None:
        time, label = (0, None) if table.width == 1 else (_first_other(label), label)
    time_s = read_times(table, time)
    _require_rising(table, time_s, "beats")
    _require_seconds(table, time_s, 10)
    if label is None:
        # Audacity and ASAP write each time twice, as the start and the end of a label; others put a duration between.
        twice = table.texts(time) == table.texts(time + 1)
        between = not table.header and table.width > time + 2 and _places_in_bar(table.texts(time + 1)) is None
        label = time + (2 if twice or between else 1)
    places = _places_in_bar(table.texts(label))
    if places is None and table.width == 2 and all(re.fullmatch(r"\d+,\d{2,}", ",".join(row)) for row in table.rows):
        raise table.error(0, f"{','.join(table.rows[0])} may be one number or two; write times with a decimal point")
    if places is None and label == table.find("beat in bar") and any(table.texts(label)):
        numbers = table.numbers(label)
        table.require((numbers >= 1) & (numbers <= 64) & (numbers == numbers.round()), "beat_in_bar must be 1 to 64")
        places = numbers.long().tolist()
    return Beats(time_s, None if places is None else torch.tensor(places))


def _places_in_bar(labels: list[str]) -> list[int] | None:
    """Each beat's place in its bar, if the labels say so."""
    kinds = [label.casefold().split(",")[0] for label in labels]
    if set(kinds) in ({"0", "1"}, {"true", "false"}, {"b", "db"}, {"b", "db", "br"}, {"beat", "downbeat"}):
        downbeats = [row for row, kind in enumerate(kinds) if kind in ("1", "true", "db", "downbeat")]
        bar = max(downbeats[0] + 1, downbeats[1] - downbeats[0] if len(downbeats) > 1 else 4)
        places = [bar - downbeats[0]]
        starts = set(downbeats)
        for row in range(len(labels)):
            places.append(1 if row in starts else places[-1] + 1)
        return places[1:]
    for pattern in (r"(\d{1,2})(?:[.,]0*)?", r"(\d)\.0+[eE]\+0+", r"-?\d+[.:,|](\d{1,2})"):
        matches = [match for label in labels if (match := re.fullmatch(pattern, label))]
        if len(matches) == len(labels):
            places = [int(match[1]) for match in matches]
            counts_on = len(places) > 4 and places == list(range(places[0], places[0] + len(places)))
            return places if min(places) == 1 and max(places) <= 64 and not counts_on else None
    return None


def read_chords(path: AnyPath) -> tuple[Chord, ...]:
    """Read `onset, offset, label`, as in a .lab file. Without offsets, each chord lasts until the next row."""
    table = _filled(read_table(path), 3, "chords")
    onset, offset = find_time(table, ONSET), find_time(table, OFFSET)
    label = table.find("label", "chord", "chord label", "value")
    duration = find_time(table, ("duration",))
    if onset is None or label is None:
        onset, offset, label = (0, 1, 2) if table.width > 2 else (0, None, 1)
        if offset is not None and holds_durations(table):
            offset, duration = None, 1
    onset_s, labels = read_times(table, onset), table.texts(label)
    if offset is not None:
        offset_s = read_times(table, offset)
    elif duration is not None:
        offset_s = onset_s + read_times(table, duration)
    else:
        offset_s = torch.cat([onset_s[1:], onset_s[-1:]])
    table.require(offset_s >= onset_s, "the chord ends before it starts")
    for row, text in enumerate(labels):
        if not re.fullmatch(r"N|X|N\.?C\.?|[A-G].*", text):
            raise table.error(row, f"{text[:40]!r} is not a chord label such as C:maj or N")
        if text.count("(") != text.count(")"):  # A comma in a Harte label, as in C:(1,5), was taken for a separator.
            labels[row] = ",".join(table.rows[row][label:])
    return tuple(sorted(map(Chord, onset_s.tolist(), offset_s.tolist(), labels)))


def write_chords(chords: Iterable[Chord], path: AnyPath) -> None:
    """Write a .lab file as mir_eval reads it: onset, offset and label, separated by tabs."""
    lines = (f"{chord.onset_s:.6f}\t{chord.offset_s:.6f}\t{''.join(chord.label.split())}\n" for chord in chords)
    write_bytes("".join(lines).encode(), path)
