"""Tables as CSV in which text stays text."""

import csv
import io
import re
from collections.abc import Iterable

from mtlm.io.files import AnyPath, write_bytes

# A spreadsheet would run a cell that starts so; an apostrophe in front keeps it text.
_FORMULA = re.compile(r"'*\s*[-+=@]")


def write_table(header: Iterable[str], rows: Iterable[Iterable[object]], path: AnyPath) -> None:
    """Write CSV atomically. None is an empty cell, and a string that looks like a formula gets an apostrophe."""
    write_bytes(table_bytes(header, rows), path)


def table_bytes(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    """The content that `write_table` writes."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_guarded, row) for row in (header, *rows))
    return text.getvalue().encode(errors="replace")


def unguarded(cell: str) -> str:
    """The string that was written as `cell`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _guarded(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = re.sub(r"[\x00-\x1f]", " ", value)
    return f"'{text}" if _FORMULA.match(text) else text
