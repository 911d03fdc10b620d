"""What programs put around the data of a table, and its readers do not want: row labels and default column names."""

import re
from dataclasses import replace
from itertools import pairwise
from statistics import median

from mtlm.io.tables.read import FILE_NAME, Table

# pandas, R and readr call a column so when they read back one that had no name.
_INDEX_NAME = re.compile(
    r"|unnamed: 0(\.\d+)*|index|level_0|(?-i:X)(\.\d+)?|\.\.\.1|row\.names|no\.?|id|row", re.IGNORECASE
)
_DEFAULT_NAME = re.compile(r"\d+|x|(v|x|var|column ?)\d+", re.IGNORECASE)
_NOT_A_NUMBER = re.compile(r"[^-+.,\d]")  # by its first character
_WHOLE = re.compile(r"\d+")
_DECIMAL = re.compile(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?")


def without_labels(table: Table, needed: int) -> Table:
    """The table without row labels or made-up column names. Its kind of data takes `needed` columns or more."""
    if not len(table):
        return table

    # R's write.table has no header cell over its row names.
    lacks_one = len(table.header) == table.width - 1 > 0
    if lacks_one and (_is_index(table, needed, named=True) or (table.header == ("x",) and _counts(table.texts(0)))):
        table = replace(table, header=("", *table.header))
    while len(table.header) > 1 and _INDEX_NAME.fullmatch(table.header[0]) and _is_label(table.texts(0)):
        table = _without_first(table)

    if table.header and all(map(_DEFAULT_NAME.fullmatch, table.header)):
        table = replace(table, header=())
    elif not table.header and _has_numbers_for_names(table):
        table = replace(table, rows=table.rows[1:], lines=table.lines[1:])

    if not table.header and (names_recording(table) or _is_index(table, needed, named=False)):
        table = _without_first(table)
    return table


def names_recording(table: Table) -> bool:
    """Whether the first column is Sonic Annotator's, which names a recording in the first of its rows."""
    if table.header or table.width < 2 or not len(table):
        return False
    first, *others = table.texts(0)
    is_lone_name = others and not any(others) and _NOT_A_NUMBER.match(first)
    if not (FILE_NAME.fullmatch(first) or is_lone_name):
        return False
    for row, name in enumerate(others, 1):
        if name and name != first:
            raise table.error(row, f"a second recording starts here, {name[:40]!r}; give each a file of its own")
    return True


def _without_first(table: Table) -> Table:
    rows = [row[1:] or [""] for row in table.rows]
    return replace(table, header=table.header[1:], rows=rows, dropped=table.dropped + 1)


def _is_label(cells: list[str]) -> bool:
    """Row numbers, in any order, or names; but not the times that a series has for its index."""
    counts = _counts([re.sub(r"[.,]0*$", "", cell) for cell in cells])
    return counts or all(map(_WHOLE.fullmatch, cells)) or all(map(_NOT_A_NUMBER.match, cells))


def _counts(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or 1."""
    return cells[0] in ("0", "1") and all(cell == str(n) for n, cell in enumerate(cells, int(cells[0])))


def _values(cells: list[str]) -> list[float]:
    """The cells as numbers, or nothing if one is not a number."""
    return [float(cell.replace(",", ".")) for cell in cells] if all(map(_DECIMAL.fullmatch, cells)) else []


def _is_index(table: Table, needed: int, named: bool) -> bool:
    """Whether the first column counts the rows and the second holds the times, which the first might also do."""
    if table.width <= needed or len(table) < (1 if named else 3) or not _counts(table.texts(0)):
        return False
    cells = table.texts(1)
    times = _values(cells)
    if all(map(float.is_integer, times)) or times != sorted(times):
        return False

    # Whole times may yet be followed by labels such as "3.2" (bar and beat), or by offsets and MIDI numbers.
    steps = [later - time for time, later in pairwise(times)] or [1]
    bars_and_beats = all(re.fullmatch(r"\d+\.[1-9]", cell) for cell in cells) and median(steps) < 0.15
    pitch_follows = needed > 2 and all(map(_WHOLE.fullmatch, table.texts(2))) and not named
    return not (bars_and_beats or pitch_follows)


def _has_numbers_for_names(table: Table) -> bool:
    """Whether the first row is the 0, 1, ... by which pandas names columns, and not an event at time 0."""
    if len(table) < 3 or list(table.rows[0]) != [str(place) for place in range(table.width)]:
        return False
    cells = table.texts(0)[1:]
    times = _values(cells[:2])
    if any(map(_WHOLE.fullmatch, cells)) or not times:  # pandas writes 1.0, and never 1.
        return False

    # "0, 1" is also a first beat at time 0, if the next two follow evenly and the second is numbered 2.
    is_even = abs(times[1] - 2 * times[0]) < 0.15 * times[0]
    return not (is_even and list(table.rows[1][1:]) in ([], ["2"]))
