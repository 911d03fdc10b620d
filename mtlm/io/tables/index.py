"""The two tables that describe a folder's pieces: `index.csv`, with metres and keys, and `lag.csv`."""

from pathlib import Path
from typing import NamedTuple

from mtlm.errors import InputError
from mtlm.io.tables.read import read_table
from mtlm.music import Meter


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
    return dict(zip(table.texts("name"), map(IndexRow, meters, keys), strict=True))


def read_lags(path: Path) -> dict[str, float]:
    """The seconds by which each `name`'s audio is behind its labels, from the column `lag_ms`."""
    table = read_table(path)
    return dict(zip(table.texts("name"), (table.numbers("lag_ms") / 1000).tolist(), strict=True))
