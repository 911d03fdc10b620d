"""The length fields of WAV, RF64, Wave64, AIFF, CAF and AU files, checked against what the file holds.

libsndfile believes a length that is too small and shortens one that is too large, both in silence. FFmpeg does the
same, and past a length of 0 it plays the closing chunks as sound. So a truncated file is refused here, and the length
of an unfinished one is corrected before either sees it. Sizes and offsets are in bytes.
"""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from mtlm.errors import InputError

_SLACK = 64  # Bytes by which writers miscount.
_MPEG_CODECS = (b"\x50\0", b"\x55\0")  # WAV's format tags for MP2 and MP3
# A chunk that may follow the samples has any name but that of a second file or of more samples.
_NAME = re.compile(rb"(?!RIFF|FORM|riff|data|SSND)[A-Za-z_][\w ]{3}")
_TAG = re.compile(rb"ID3[\2-\4]|TAG|APETAGEX|LYRICSBEGIN")
_PADDING = re.compile(rb"\0*+|\xff*+|\x1a*+| *+")
_TRAILER = re.compile(rb"LIST|id3 |ID3 |cue |smpl|iXML|bext|MARK")  # the usual closing chunks


class _Layout(NamedTuple):
    """A family of files made of chunks, each with a name and a length. Sizes are in bytes."""

    format: str  # FFmpeg's name
    order: Literal["little", "big"]
    first: int = 12  # where the first chunk starts
    name: int = 4  # the size of a chunk's name
    field: int = 4  # the size of its length
    align: int = 2  # chunks are padded to a multiple of this
    counted: int = 0  # how much of a chunk's own header its length includes
    lead: int = 0  # what the chunk of samples holds before them


class _Field(NamedTuple):
    """The place and size of the field that gives the length of the samples, and where those start."""

    at: int
    size: int
    start: int


_WAV = _Layout("wav", "little")
_LAYOUTS = {
    b"RIFF": _WAV,
    b"RF64": _WAV,
    b"BW64": _WAV,  # RF64 under another name, which only FFmpeg knows
    b"RIFX": _Layout("wav", "big"),
    b"riff": _Layout("w64", "little", first=40, name=16, field=8, align=8, counted=24),
    b"FORM": _Layout("aiff", "big", lead=8),
    b"caff": _Layout("caf", "big", first=8, field=8, align=1, lead=4),
    b".snd": _Layout("au", "big", align=1),
}


class Chunked(NamedTuple):
    """FFmpeg's name for the format; whether the samples are MPEG audio; and how many bytes a stale length left out."""

    format: str
    is_mpeg: bool = False
    uncounted: int = 0


def mend_lengths(data: memoryview) -> Chunked | None:
    """Correct an unfinished header in `data`, a private copy, or refuse a truncated file. None for other formats."""
    layout = _LAYOUTS.get(bytes(data[:4]))
    if layout is None:
        return None
    chunks = dict(_chunks(data, layout))
    is_mpeg = b"fmt " in chunks and data[chunks[b"fmt "] + 8 : chunks[b"fmt "] + 10] in _MPEG_CODECS
    field = _length_field(data, layout, chunks)
    if field is None:
        return Chunked(layout.format, is_mpeg)

    stated = int.from_bytes(data[field.at : field.at + field.size], layout.order)
    length = stated - layout.counted
    room = len(data) - field.start
    unknown = _is_placeholder(stated, room, field, layout)
    if not unknown and length > room + _SLACK:
        raise InputError(f"the file is truncated: it holds {room:,} of {length:,} bytes of audio")

    stated_stop = field.start + length
    if not unknown and _is_metadata(data, layout, stated_stop):
        return Chunked(layout.format, is_mpeg)
    stop = _end_of_samples(data, layout, field.start)
    _write_length(data, layout, field, stop)
    return Chunked(layout.format, is_mpeg, 0 if unknown else stop - stated_stop)


def _is_placeholder(stated: int, room: int, field: _Field, layout: _Layout) -> bool:
    """A program that writes to a pipe cannot know the length, and puts 0 or nearly the largest value that fits."""
    if field.size == 8 and 2**32 + _SLACK < stated < 2**62:  # a real length, too large for a field of 32 bits
        return False
    length = stated - layout.counted
    nearly_largest = stated >= 0xFFFF0000 or 0x7F000000 <= stated <= 0x80000000  # unsigned, or signed
    return length <= layout.lead or (length > room and nearly_largest)


def _end_of_samples(data: memoryview, layout: _Layout, start: int) -> int:
    """Where the chunks that close the file begin, or else its end. Only the last megabyte is searched."""
    offsets = [name.start() for name in _TRAILER.finditer(data, max(start, len(data) - 2**20))]
    closing = (at for at in offsets[-100:] if _chunks_end(data, layout, at) >= len(data))
    return next(closing, len(data))


def _write_length(data: memoryview, layout: _Layout, field: _Field, stop: int) -> None:
    """Make the header say that the samples end at `stop`."""
    stated = stop - field.start + layout.counted
    if stated >= 256**field.size - 1:
        raise InputError("holds more than the 4 GB that its header can state; convert it to RF64 or FLAC")
    data[field.at : field.at + field.size] = stated.to_bytes(field.size, layout.order)
    if layout.format == "aiff":  # FFmpeg also needs the length of the whole file.
        data[4:8] = min(len(data) - 8, 2**32 - 1).to_bytes(4, layout.order)


def _chunks(data: memoryview, layout: _Layout) -> Iterator[tuple[bytes, int]]:
    """The name and place of each chunk up to the samples."""
    at = layout.first
    for _ in range(1000):
        if at + layout.name + layout.field > len(data):
            return
        name = bytes(data[at : at + 4])
        yield name, at
        if name in (b"data", b"SSND"):
            return
        at = _after(data, layout, at)


def _after(data: memoryview, layout: _Layout, at: int) -> int:
    """Where the chunk at `at` ends, with its padding."""
    body = at + layout.name + layout.field
    length = max(0, int.from_bytes(data[at + layout.name : body], layout.order) - layout.counted)
    return body + length + -length % layout.align


def _length_field(data: memoryview, layout: _Layout, chunks: dict[bytes, int]) -> _Field | None:
    """The field that gives the length of the samples, or None if the file has none. `chunks` holds their offsets."""
    if layout.format == "au":  # It has a fixed header in place of chunks.
        start = int.from_bytes(data[4:8])
        return _Field(8, 4, start) if 24 <= start <= len(data) else None

    at = chunks.get(b"data", chunks.get(b"SSND"))
    if at is None:
        return None
    start = at + layout.name + layout.field
    if chunks.get(b"ds64", start) + 24 <= at:  # RF64 has its lengths of 64 bits in a chunk of their own.
        return _Field(chunks[b"ds64"] + 16, 8, start)
    return _Field(at + layout.name, layout.field, start)


def _chunks_end(data: memoryview, layout: _Layout, at: int) -> int:
    """Where the run of whole chunks that starts at `at` ends."""
    while at < len(data) and _NAME.match(data, at) and (after := _after(data, layout, at)) <= len(data) + _SLACK:
        at = after
    return at


def _is_metadata(data: memoryview, layout: _Layout, stop: int) -> bool:
    """Whether what follows the stated end of the samples is chunks, tags or padding, and not more samples."""
    if len(data) - stop <= _SLACK or _PADDING.fullmatch(data, stop):
        return True
    # Writers differ on whether to pad an odd length.
    return any(
        _TAG.match(data, at) or _TRAILER.match(data, at) or _chunks_end(data, layout, at) > at
        for at in (stop, stop + -stop % layout.align)
    )
