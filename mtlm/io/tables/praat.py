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


def praat_table(path: Path, data: bytes) -> Table | None:
    """The columns `time` and `f0` of a Praat file, or None if `data` is no such file."""
    if data.startswith(_BINARY):
        return _points(path, [(repr(number), 1) for number in _unpack(path, data)])
    if not (head := _HEAD.match(decode(data[:800]))):
        return None
    if head[1] not in ("PitchTier", "Pitch"):
        raise InputError(f"{path}: holds a Praat {head[1][:40]}, where a PitchTier or a Pitch is needed")
    lines = enumerate(decode(data)[head.end() :].splitlines(), len(head[0].splitlines()))
    words = [(word, line) for line, text in lines for word in _LABEL.sub("", text).split()]
    return _points(path, words) if head[1] == "PitchTier" else _frames(path, words)


def _unpack(path: Path, data: bytes) -> list[float]:
    """The numbers of a binary PitchTier, which come in the order of the text form."""
    if not data.startswith(_BINARY_TIER):
        raise InputError(f"{path}: is a binary Praat file, but no PitchTier; save it as a text file")
    body = data[len(_BINARY_TIER) :]
    return list(struct.unpack_from(f">ddi{(len(body) - 20) // 8}d", body)) if len(body) >= 20 else []


def _count(path: Path, words: list[tuple[str, int]], at: int) -> int:
    if at >= len(words) or not re.fullmatch(r"[0-9]{1,9}", words[at][0]):
        raise InputError(f"{path}: the Praat file is truncated or damaged: a count is missing")
    return int(words[at][0])


def _points(path: Path, words: list[tuple[str, int]]) -> Table:
    """A PitchTier is its start, its end, a count, and a time and a frequency for each point."""
    if len(words) - 3 != 2 * (count := _count(path, words, 2)):
        raise InputError(f"{path}: is truncated or damaged: it holds {(len(words) - 3) // 2:,} of {count:,} points")
    rows = [[time, hz] for (time, _), (hz, _) in zip(words[3::2], words[4::2], strict=True)]
    return Table(path, ("time", "f0"), rows, [line for _, line in words[3::2]])


def _frames(path: Path, words: list[tuple[str, int]]) -> Table:
    """A Pitch has even frames, each with an intensity and candidates. The first is chosen, unless it is too high."""
    count, at, chosen = _count(path, words, 2), 7, []
    for _ in range(count):
        candidates = _count(path, words, at + 1)
        chosen += words[at + 2 : at + 3] if candidates else [("0", words[at][1])]
        at += 2 + 2 * candidates
    if at != len(words):
        raise InputError(f"{path}: the Praat file is truncated or damaged: it does not hold its {count:,} frames")
    (hop_s, first_s, ceiling), hz = (_numbers(path, some) for some in (words[3:6], chosen))
    rows = [[repr(first_s + frame * hop_s), repr(f0 * (f0 < ceiling))] for frame, f0 in enumerate(hz)]
    return Table(path, ("time", "f0"), rows, [line for _, line in chosen])


def _numbers(path: Path, words: list[tuple[str, int]]) -> list[float]:
    return Table(path, (), [[word] for word, _ in words], [line for _, line in words]).numbers(0).tolist()
