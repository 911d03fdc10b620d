"""Praat's PitchTier and Pitch files, as tables of times and frequencies."""

import re
import struct
from pathlib import Path

from mtlm.errors import InputError
from mtlm.io.files import decode
from mtlm.io.tables.read import Table

_HEAD = re.compile(r'\s*(?:File type = )?"ooTextFile[^"\n]*"\s*(?:Object class = )?"(\w+)[^"\n]*"')
_BINARY = b"ooBinaryFile"
_BINARY_TIER = _BINARY + b"\x09PitchTier"
# The long form is the short one with a label before each number, and with lines such as "points [1]:" between.
_LABEL = re.compile(r"!.*|^.*=|^.*:\s*$")

_Words = list[tuple[str, int]]
"""A file's numbers as text, in order, each with its line."""


def praat_table(path: Path, data: bytes) -> Table | None:
    """The columns `time` and `f0` of a Praat file, or None if `data` is no such file."""
    if data.startswith(_BINARY):
        return _points(path, [(repr(number), 1) for number in _unpack(path, data)])
    if not (head := _HEAD.match(decode(data[:800]))):
        return None
    if head[1] not in ("PitchTier", "Pitch"):
        raise InputError(f"{path}: holds a Praat {head[1][:40]}, where a PitchTier or a Pitch is needed")

    body = decode(data)[head.end() :]
    words: _Words = []
    for line, text in enumerate(body.splitlines(), len(head[0].splitlines())):
        words += [(word, line) for word in _LABEL.sub("", text).split()]
    return _points(path, words) if head[1] == "PitchTier" else _frames(path, words)


def _unpack(path: Path, data: bytes) -> list[float]:
    """The numbers of a binary PitchTier, which come in the order of the text form."""
    if not data.startswith(_BINARY_TIER):
        raise InputError(f"{path}: is a binary Praat file, but no PitchTier; save it as a text file")
    body = data[len(_BINARY_TIER) :]
    if len(body) < 20:  # the start, the end and the count
        return []
    return list(struct.unpack_from(f">ddi{(len(body) - 20) // 8}d", body))


def _count(path: Path, words: _Words, at: int) -> int:
    if at >= len(words) or not re.fullmatch(r"[0-9]{1,9}", words[at][0]):
        raise InputError(f"{path}: the Praat file is truncated or damaged: a count is missing")
    return int(words[at][0])


def _points(path: Path, words: _Words) -> Table:
    """A PitchTier is its start, its end, a count, and a time and a frequency for each point."""
    count = _count(path, words, 2)
    points = words[3:]
    if len(points) != 2 * count:
        raise InputError(f"{path}: is truncated or damaged: it holds {len(points) // 2:,} of {count:,} points")
    times = points[::2]
    rows = [[time, hz] for (time, _), (hz, _) in zip(times, points[1::2], strict=True)]
    return Table(path, ("time", "f0"), rows, [line for _, line in times])


def _frames(path: Path, words: _Words) -> Table:
    """A Pitch has even frames with f0 candidates. The first is chosen, and is unvoiced if it reaches the ceiling.

    The header: start, end, frames, hop, first frame's time, ceiling, most candidates. Then each frame: intensity,
    count of candidates, and a frequency and a strength for each.
    """
    count = _count(path, words, 2)
    at = 7
    chosen: _Words = []
    for _ in range(count):
        candidates = _count(path, words, at + 1)
        chosen += words[at + 2 : at + 3] if candidates else [("0", words[at][1])]
        at += 2 + 2 * candidates
    if at != len(words):
        raise InputError(f"{path}: the Praat file is truncated or damaged: it does not hold its {count:,} frames")

    hop_s, first_s, ceiling_hz = _numbers(path, words[3:6])
    hz = _numbers(path, chosen)
    rows = [[repr(first_s + frame * hop_s), repr(f0 * (f0 < ceiling_hz))] for frame, f0 in enumerate(hz)]
    return Table(path, ("time", "f0"), rows, [line for _, line in chosen])


def _numbers(path: Path, words: _Words) -> list[float]:
    """The words as numbers, by way of a table, whose errors name the line."""
    column = Table(path, (), [[word] for word, _ in words], [line for _, line in words])
    return column.numbers(0).tolist()
