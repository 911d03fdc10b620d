"""The AIST Annotation of the RWC database: beats and melodies, timed in units of 10 ms."""

import math
import re

from mtlm.io.tables.read import Table

_UNITS_PER_S = 100

# A beat's code is its place in the bar at 48 to a quarter note, with 384 for 0.
_DOWNBEAT = 384
_NO_BEAT = -1
_SIXTEENTH = 12
_CODE = re.compile(r"(-1|[1-9][0-9]{1,2})(\.0*)?")


def aist_in_seconds(table: Table) -> Table:
    """An AIST table of beats or f0 frames with named columns and in seconds. Any other table comes back as it is."""
    if table.width == 5 and set(table.texts(2)) == {"m"}:  # frame, frame, "m", f0, power
        frames = table.numbers(0).tolist()
        rows = [[repr(frame / _UNITS_PER_S), hz] for frame, hz in zip(frames, table.texts(3), strict=True)]
        return Table(table.path, ("time", "f0"), rows, table.lines)
    if table.width == 3 and all(map(_CODE.fullmatch, table.texts(2))):  # start, end, code
        return _beats(table)
    return table


def _beats(table: Table) -> Table:
    """The columns `time` and `beat in bar`, or the table as it is if its third column holds no codes after all."""
    all_codes = table.numbers(2).long().tolist()
    kept = [row for row, code in enumerate(all_codes) if code != _NO_BEAT]
    codes = [all_codes[row] for row in kept]
    if _DOWNBEAT not in codes or any(code % _SIXTEENTH or code > _DOWNBEAT for code in codes):
        return table
    times = table.numbers(0)
    scale = _UNITS_PER_S if (times == times.round()).all() else 1  # Some copies were converted to seconds.

    # The beats before the first downbeat are counted in the beat of the first bars.
    first_offsets = [code % _DOWNBEAT for code in codes[:8]]
    beat_length = math.gcd(*first_offsets) or 1
    place = first_offsets[0] // beat_length

    rows = []
    for code, time in zip(codes, times[kept].tolist(), strict=True):
        place = 1 if code == _DOWNBEAT else place + 1
        rows.append([repr(time / scale), str(place)])
    return Table(table.path, ("time", "beat in bar"), rows, [table.lines[row] for row in kept])
