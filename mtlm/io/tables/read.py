"""The one reader of text tables: it finds the encoding, the separator, the header and the decimal mark."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest
from pathlib import Path

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.files import MB, AnyPath, decode, library_cause, read_bytes

MAX_BYTES = 128 * MB
MAX_LINES = 3_000_000
MAX_CELLS = 20_000_000
MAX_LINE_LENGTH = 100_000

FILE_NAME = re.compile(r".+\.[A-Za-z3][A-Za-z]\w{0,2}|.+\.[mM]4[a-zA-Z]")

_SAMPLE_ROWS = 200  # The separator, the header and the decimal mark are judged from the first rows.
_SEPARATORS = "\t;|,"
_SPACES = " "  # as a separator: any run of white space
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "?", "--undefined--", "undefined"}
_UNIT = re.compile(r"(?<=\d) ?(s|Hz)$")
# A cell of a second header row, which gives the units.
_UNIT_NAME = re.compile(r".{0,3}|seconds|midi|[(\[].*", re.IGNORECASE)
# An infinity, or a spreadsheet's error.
_NO_VALUE = re.compile(r"[-+]?inf(inity)?|#N/A|#[A-Z/0]+[!?]", re.IGNORECASE)
_NUMBER = re.compile(r"[-+\u2212]?(\d+([.,'\u00a0\u202f]\d+)*\.?|[.,]\d+)([eE][-+]?\d+)?")
# By the mark: a number whose thousands it groups.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}' \u00a0\u202f]\d{{3}})+([^\d{mark}]\d*)?") for mark in ".,"}


def _plain(name: str) -> str:
    """A column's name without case, spaces or punctuation, so that "Time (s)" is "time_s"."""
    return re.sub(r"[\W_]", "", name.casefold())


@dataclass(frozen=True, eq=False)
class Table:
    """The data rows of a text file. A column is given by its name or by its place, from 0.

    Attributes:
        path: the file.
        header: the column names, or nothing if the file has none.
        rows: the trimmed cells. A row may lack empty cells at its end.
        lines: the line of the file on which each row stands, from 1.
        dropped: how many columns of the file, such as row numbers, stood before these.
    """

    path: Path
    header: tuple[str, ...]
    rows: Sequence[Sequence[str]]
    lines: list[int]
    dropped: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return max(map(len, self.rows), default=0)

    def find(self, *names: str) -> int | None:
        """The place of the first of `names` that the header has, whatever its case and punctuation."""
        header = [_plain(name) for name in self.header]
        for name in names:
            if header.count(_plain(name)) > 1:
                raise InputError(f"{self.path}: has two columns named {name}")
            if _plain(name) in header:
                return header.index(_plain(name))
        return None

    def texts(self, column: str | int) -> list[str]:
        """A column's cells."""
        place = self.find(column) if isinstance(column, str) else column
        if place is None:
            raise InputError(f"{self.path}: has no column named {column}")
        return [row[place] if place < len(row) else "" for row in self.rows]

    def numbers(self, column: str | int, *, missing: bool = False) -> Tensor:
        """A column as finite float64 numbers [rows]. With `missing`, a blank or NaN cell is allowed and gives NaN."""
        cells = self.texts(column)
        has_point = self._has_decimal_point(cells)
        try:  # The fast way, for plain numbers.
            values = [float(cell or "nan") for cell in cells] if has_point else None
        except ValueError:
            values = None
        values = values or [self._number(cell, row, has_point) for row, cell in enumerate(cells)]

        numbers = torch.tensor(values, dtype=torch.float64)
        name = column if isinstance(column, str) else f"column {self.dropped + column + 1}"
        self.require(~numbers.isinf(), f"{name} is infinite")
        if not missing:
            self.require(~numbers.isnan(), f"{name} needs a number")
        return numbers

    def require(self, valid: Tensor, cause: str) -> None:
        """Raise an `InputError` that names `cause` and the first row where `valid` [rows] is false."""
        if not valid.all():
            raise self.error(int((~valid).nonzero()[0]), cause)

    def error(self, row: int, cause: str) -> InputError:
        """The error for one row."""
        return InputError(f"{self.path}: line {self.lines[row]}: {cause}")

    def _has_decimal_point(self, cells: list[str]) -> bool:
        """Whether a column's points are decimal marks: "1.200" is 1200 only in a table that has decimal commas."""
        pointed = (cell for cell in cells if cell.rfind(".") > cell.rfind(","))
        first = next(pointed, None)
        if first is None:
            return False
        if not all(map(_GROUPED["."].fullmatch, chain([first], pointed))):
            return True
        sample = chain.from_iterable(self.rows[:_SAMPLE_ROWS])
        return not any("," in cell and _is_number(cell) for cell in sample)

    def _number(self, cell: str, row: int, point: bool) -> float:
        """One cell's value. `point` says that the column shows a decimal point, so that a comma groups thousands."""
        if cell.casefold() in _MISSING:
            return math.nan
        text = _UNIT.sub("", cell).replace("\u2212", "-")
        group = "," if point else "."
        if _GROUPED[group].fullmatch(text):
            text = re.sub(rf"[{group}'\s]", "", text)
        try:
            return float(text.replace(",", "."))
        except ValueError:
            raise self.error(row, f"{cell[:40]!r} is not a number") from None


def read_table(path: AnyPath) -> Table:
    """Read a table of text, gzipped or not, skipping titles, comments and empty rows."""
    return parse_table(Path(path), read_bytes(Path(path), MAX_BYTES))


def parse_table(path: Path, data: bytes) -> Table:
    """The table in `data`, which came from `path`."""
    text = _checked_text(path, data)
    try:
        separator = _separator(text)
        if separator == _SPACES:
            text = _single_spaces(text)
        if text.count(separator) > MAX_CELLS:
            raise InputError(f"{path}: has more than the limit of {MAX_CELLS:,} cells")
        lines, rows = _plain_rows(text, separator) or _numbered(_rows(text, separator))
    except csv.Error as error:
        raise InputError(f"{path}: is not a text table ({library_cause(error)})") from error
    if not rows:
        raise InputError(f"{path}: the table is empty")

    header, start = _header([list(row) for row in rows[:_SAMPLE_ROWS]])
    lines = lines[start:]
    rows = rows[start:]
    if "#" in text or "```" in text:
        lines, rows = _numbered((line, row) for line, row in zip(lines, rows, strict=True) if not _is_comment(row))
    return Table(path, header, rows, lines)


def _checked_text(path: Path, data: bytes) -> str:
    """`data` as text with plain line ends, if it is text and is within the limits."""
    text = decode(data).replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a")  # DOS's end-of-file mark
    if "\uff0e" in text:  # The point among full-width digits
        text = re.sub(r"(?<=\d)\uff0e(?=\d)", ".", text)

    if "\0" in text:
        raise InputError(f"{path}: is not a text table; save it as CSV")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: has more than the limit of {MAX_LINES:,} lines")
    if re.search(rf"^.{{{MAX_LINE_LENGTH}}}", text, re.MULTILINE):
        raise InputError(f"{path}: has a line of more than the limit of {MAX_LINE_LENGTH:,} characters")
    return text


def _numbered(rows: Iterable[tuple[int, Sequence[str]]]) -> tuple[list[int], Sequence[Sequence[str]]]:
    """Pairs of a line number and a row, as a list of each."""
    pairs = list(rows)
    return [line for line, _ in pairs], [row for _, row in pairs]


def _plain_rows(text: str, separator: str) -> tuple[list[int], Sequence[Sequence[str]]] | None:
    """`_rows` many times as fast, for a text with nothing to unquote, trim or skip, as programs write long tables."""
    text = text.removesuffix("\n") + "\n"
    marks = set(text) - {"\n", separator}
    if not all("!" <= mark <= "~" and mark != '"' for mark in marks) or separator == _SPACES:
        return None
    if text.startswith("\n") or "\n\n" in text or f"{separator}\n" in text:
        return None
    # The garbage collector soon stops following a tuple of strings, but would visit so many lists again and again.
    rows = [tuple(line.split(separator)) for line in text[:-1].split("\n")]
    return list(range(1, len(rows) + 1)), rows


def _single_spaces(text: str) -> str:
    text = text.replace("\t", " ").replace("\u00a0", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    return text


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and trimmed cells of each row that holds anything."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _is_number(cell: str) -> bool:
    return len(cell) < 64 and _NUMBER.fullmatch(_UNIT.sub("", cell)) is not None


def _is_comment(row: Sequence[str]) -> bool:
    """Whether a row starts with "#" or a code fence, and is not a value such as #N/A or a file's name."""
    if not row[0].startswith(("#", "```")):
        return False
    names_a_recording = len(row) > 1 and _is_number(row[1]) and FILE_NAME.fullmatch(row[0])
    return not (_NO_VALUE.fullmatch(row[0]) or names_a_recording)


def _separator(text: str) -> str:
    """The separator that best splits the lines into numbers."""
    first_lines = text[:MB].split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]
    lines = [line for line in first_lines if line.strip() and not line.startswith("#")]
    if _is_one_column(lines):
        return "\t"

    sample = "\n".join(lines)
    frequent = [mark for mark in _SEPARATORS if 2 * sum(mark in line for line in lines) >= len(lines)]
    present = [mark for mark in _SEPARATORS if mark in sample]
    best = max(frequent or present or ["\t"], key=lambda mark: _merit(sample, mark))

    # Labels hold spaces, so spaces lose to a real separator that also finds the first number. A comma may be a decimal
    # mark, so against it the shares of numbers break a tie.
    decisive = slice(2 if best == "," else 1)
    return _SPACES if _merit(sample, _SPACES)[decisive] > _merit(sample, best)[decisive] else best


def _merit(sample: str, separator: str) -> tuple[int, float]:
    """Under this separator: how many rows start with a number, and the sum of each row's share of numbers."""
    if separator == _SPACES:
        sample = _single_spaces(sample)
    numeric = []  # [rows][cells]
    for _, row in _rows(sample, separator):
        numeric.append([_is_number(cell) for cell in row[:100] if cell] or [False])
    return sum(row[0] for row in numeric), sum(sum(row) / len(row) for row in numeric)


def _is_one_column(lines: list[str]) -> bool:
    """Whether lines such as "0,52" are single numbers with a decimal comma."""
    matches = [re.fullmatch(r"\s*(-?\d+)(?:,(\d+))?\s*", line) for line in lines]
    start = next((place for place, match in enumerate(matches) if match), len(matches))
    numbers = [match for match in matches if match]
    header_has_comma = start > 0 and "," in lines[start - 1]
    if not numbers or len(numbers) < len(matches) - start or header_has_comma:
        return False

    # As two columns, the first would repeat a time, or the second would have a leading zero.
    wholes = [number[1] for number in numbers]
    return len(set(wholes)) < len(wholes) or any(re.match(r"0\d", number[2] or "") for number in numbers)


def _heads_an_index(row: list[str], below: list[list[str]]) -> bool:
    """Whether `row` is a header that leaves the first column unnamed, as pandas and R do for their row labels."""
    if row[0] or not below:
        return False
    default_names = row[1:] == [str(place) for place in range(len(row) - 1)]
    return default_names or not any(_is_number(cell) or cell.casefold() in _MISSING - {""} for cell in row)


def _heads_row_names(row: list[str], below: list[list[str]]) -> bool:
    """Whether `row` is the "x" with which R's `write.table` heads a vector and its row numbers."""
    return row == ["x"] and all(len(cells) == 2 for cells in below)


def _header(rows: list[list[str]]) -> tuple[tuple[str, ...], int]:
    """The column names, and the place of the first data row."""
    # The later half of the rows is taken to be data, and shows which columns hold numbers.
    body = rows[len(rows) // 2 :]
    width = max(map(len, body))
    numeric = [column for column in range(width) if _is_mostly_numbers(body, column)]
    if not numeric:
        start = next(place for place, row in enumerate(rows) if len(row) >= width)
        return tuple(rows[start]), start + 1

    start = next((place for place in range(len(rows)) if _is_data(rows, place, numeric, width)), len(rows))
    if start > 1 and len(rows[start - 1]) <= numeric[0] and len(rows[start - 2]) == width > 2:
        start -= 1  # A row under a full header that lacks its numbers is data too.

    # Above the data stand titles and rows of names. The last of those is the header, unless it holds the units.
    headers = []
    for row in rows[:start]:
        has_lone_mark = row[0] in ("#", "%") and len(row) != width
        names = row[1:] if has_lone_mark else [row[0].lstrip("#% "), *row[1:]]
        if sum(map(bool, names)) >= min(width, 2) or _heads_an_index(row, rows[start:]) or _heads_row_names(row, body):
            headers.append(tuple(names))
    if len(headers) > 1 and len(headers[-2]) >= len(headers[-1]) and all(map(_UNIT_NAME.fullmatch, headers[-1])):
        return _with_units(headers[-2], headers[-1]), start
    return headers[-1] if headers else (), start


def _is_mostly_numbers(rows: list[list[str]], column: int) -> bool:
    return 2 * sum(column < len(row) and _is_number(row[column]) for row in rows) >= len(rows)


def _is_data(rows: list[list[str]], place: int, numeric: list[int], width: int) -> bool:
    """Whether the row at `place` is data, in a table of `width` columns of which those in `numeric` hold numbers."""
    row = rows[place]
    if len(row) <= numeric[0] or _is_comment(row):
        return False
    if numeric[0] == 0 and _heads_an_index(row, rows[place + 1 :]):
        return False
    first = row[numeric[0]]
    if _is_number(first):
        return True

    # A first row whose number is malformed is data too, so that it is reported and not dropped as a title.
    no_value = first.casefold() in _MISSING or _NO_VALUE.fullmatch(first)
    has_other_numbers = any(_is_number(row[column]) for column in numeric[1:] if column < len(row))
    if has_other_numbers and (no_value or re.fullmatch(r"\D{0,8}\d*[.,]?\d+\D?", first)):
        return True

    # With no other number to go by, it needs a decimal mark. Alone on the first line, "Take 1.2" is a title.
    malformed = no_value or (re.fullmatch(r"\D{0,8}\d*[.,]\d+\D?", first) and (len(row) > 1 or place > 0))
    return bool(malformed and len(numeric) == 1 and (len(row) > 1 or width == 1))


def _with_units(names: tuple[str, ...], units: tuple[str, ...]) -> tuple[str, ...]:
    """The names, with "ms" after those whose unit it is. No other unit changes how a column is read."""
    return tuple(
        f"{name} ms" if _plain(unit) == "ms" and not name.endswith("_ms") else name
        for name, unit in zip_longest(names, units, fillvalue="")
    )
