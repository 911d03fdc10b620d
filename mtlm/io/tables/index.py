"""The two tables that describe a folder's pieces: `index.csv`, with metres and keys, and `lag.csv`."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, TypeVar

from mtlm.errors import InputError
from mtlm.io.tables.read import Table, read_table
from mtlm.music import Meter

T = TypeVar("T")


class IndexRow(NamedTuple):
    """A piece's first time signature, and its first key signature in sharps (positive) or flats (negative)."""

    meter: Meter | None = None
    key_fifths: int | None = None


def read_index(path: Path) -> dict[str, IndexRow]:
    """Each `name`'s `meter`, and its `fifths` if the table has that column."""
    table = read_table(path)
    meters = []
    for row, text in enumerate(table.texts("meter")):
        try:
            meters.append(Meter.parse(text))
        except InputError as error:
            raise table.error(row, str(error)) from error

    keys = [None] * len(table) if table.find("fifths") is None else table.numbers("fifths").round().long().tolist()
    for row, fifths in enumerate(keys):
        if abs(fifths or 0) > 7:
            raise table.error(row, f"no key signature has {fifths} fifths")
    return _by_name(table, map(IndexRow, meters, keys))


def read_lags(path: Path) -> dict[str, float]:
    """The seconds by which each `name`'s audio is behind its labels, from the column `lag_ms`."""
    table = read_table(path)
    return _by_name(table, (table.numbers("lag_ms") / 1000).tolist())


def _by_name(table: Table, values: Iterable[T]) -> dict[str, T]:
    """Each row's value under its `name`. Two rows of one name must agree."""
    by_name: dict[str, T] = {}
    for row, (name, value) in enumerate(zip(table.texts("name"), values, strict=True)):
        if by_name.setdefault(name, value) != value:
            raise table.error(row, f"an earlier line says otherwise of {name!r:.60}")
    return by_name
