"""The AIST Annotation of the RWC database: beats and melodies, timed in units of 10 ms."""

import math
import re

from mtlm.io.tables.read import Table

_DOWNBEAT, _NO_BEAT = 384, -1
_CODE = re.compile(r"(-1|[1-9][0-9]{1,2})(\.0*)?")


def aist_in_seconds(table: Table) -> Table:
    """An AIST table of beats or f0 frames with named columns and in seconds. Any other table comes back as it is."""
    if table.width == 5 and set(table.texts(2)) == {"m"}:  # frame, frame, "m", f0, power
        rows = [[repr(time / 100), hz] for time, hz in zip(table.numbers(0).tolist(), table.texts(3), strict=True)]
        return Table(table.path, ("time", "f0"), rows, table.lines)
    if table.width != 3 or not all(map(_CODE.fullmatch, table.texts(2))):  # start, end, code
        return table
    # A code is the beat's place in the bar at 48 to a quarter note, with 384 for 0.
    codes = table.numbers(2).long().tolist()
    kept = [row for row, code in enumerate(codes) if code != _NO_BEAT]
    if _DOWNBEAT not in codes or any(codes[row] % 12 or codes[row] > _DOWNBEAT for row in kept):
        return table
    times = table.numbers(0)
    scale = 100 if (times == times.round()).all() else 1  # Some copies were converted to seconds.
    # The beats before the first downbeat are counted in the beat of the first bars.
    place = codes[kept[0]] % _DOWNBEAT // (math.gcd(*(codes[row] % _DOWNBEAT for row in kept[:8])) or 1)
    rows = []
    for row, time in zip(kept, times[kept].tolist(), strict=True):
        place = 1 if codes[row] == _DOWNBEAT else place + 1
        rows.append([repr(time / scale), str(place)])
    return Table(table.path, ("time", "beat in bar"), rows, [table.lines[row] for row in kept])
