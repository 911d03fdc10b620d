"""Audio that is a run of frames or pages (MP3, AAC, Ogg), picked out from the tags and junk around it."""

import mmap
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from mtlm.errors import InputError

_ID3 = re.compile(rb"ID3[\2-\4]\0(.)([\0-\x7f]{4})", re.DOTALL)
_SYNC_OR_ID3 = re.compile(rb"\xff[\xe2-\xff]|ID3")
_OTHER_TAG = re.compile(rb"TAG|APETAGEX|LYRICSBEGIN")
_PADDING = re.compile(rb"\0*")
_PAGE = re.compile(rb"OggS\0")
_RUN = 4  # So many frames of one kind in a row are no accident.
_UNTIDY = 2**16  # More bytes of junk at an end may once have been audio.
_MAY_LACK = 10  # Frames by which encoders and editors miscount.

_MPEG_RATES = (44100, 48000, 32000)
_KILOBITS = {  # by whether the version is MPEG-1, and the layer
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    **{(False, layer): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160) for layer in (2, 3)},
}


class FrameRun(NamedTuple):
    """FFmpeg's name for the format, the frames alone, and how many bytes left out were neither audio nor tags."""

    format: str
    data: bytes
    skipped: int


def after_tags(data: mmap.mmap, at: int = 0) -> int:
    """The place after the ID3v2 tags that stand at `at`, however many, and their padding."""
    while tag := _ID3.match(data, at):
        size = sum(byte << 7 * place for place, byte in enumerate(reversed(tag[2])))
        at = min(len(data), tag.end() + size + 10 * bool(tag[1][0] & 0x10))  # The flag announces a footer.
        at = padding.end() if (padding := _PADDING.match(data, at)) else at
    return at


def mpeg_frames(data: mmap.mmap) -> FrameRun | None:
    """The whole MP3, MP2 or AAC frames in `data`, or None. A file with fewer than its header counts is refused."""
    runs = list(_runs(data, after_tags(data))) or list(_runs(data, 0))  # A tag may overstate its size.
    if not runs:
        return None
    first, count = runs[0][0], sum(frames for _, _, frames in runs)
    if count < (stated := _stated_frames(data[first : first + 64])) - _MAY_LACK:
        raise InputError(f"the file is truncated or damaged: it holds {count:,} of {stated:,} frames")
    skipped = sum(_junk(data, stop, start) for (_, stop, _), (start, _, _) in pairwise(runs))
    ends = _junk(data, 0, first), _junk(data, runs[-1][1], len(data))
    skipped += sum(size for size in ends if size > _UNTIDY)
    audio = b"".join(data[start:stop] for start, stop, _ in runs)
    return FrameRun("mp3" if audio[1] & 0x06 else "aac", audio, skipped)


def _junk(data: mmap.mmap, start: int, stop: int) -> int:
    """How many of these bytes are not tags."""
    start = after_tags(data, start)
    return 0 if _OTHER_TAG.match(data, start) else max(0, stop - start)


def _runs(data: mmap.mmap, at: int) -> Iterator[tuple[int, int, int]]:
    """The start, the end and the number of frames of each unbroken run."""
    known = None
    while found := _SYNC_OR_ID3.search(data, at):
        start = stop = found.start()
        if found[0] == b"ID3":  # A picture in a tag may hold anything.
            at = after if start < (after := after_tags(data, start)) < len(data) else start + 1
            continue
        count, kind = 0, _kind(data[start : start + 3])
        while (size := _frame_size(head := data[stop : stop + 6])) and _kind(head) == kind and stop + size <= len(data):
            stop, count = stop + size, count + 1
        if count >= _RUN or (count and stop == len(data) and (kind == known or start == at)):
            yield start, stop, count
            at, known = stop, kind
        else:
            at = start + 1


def _kind(head: bytes) -> tuple[int, int] | None:
    """A frame's version, layer and sample rate, which stay the same along a stream."""
    return (head[1] & 0x1E, head[2] & (0x0C if head[1] & 0x06 else 0xFC)) if len(head) > 2 else None


def _frame_size(head: bytes) -> int:
    """The bytes in the frame that starts so, or 0 if none does."""
    if len(head) < 6 or head[:2] < b"\xff\xe0":
        return 0
    version, layer, bits, rate = head[1] >> 3 & 3, 4 - (head[1] >> 1 & 3), head[2] >> 4, head[2] >> 2 & 3
    if layer == 4:  # AAC, whose header states the size
        size = int.from_bytes(head[3:6]) >> 5 & 0x1FFF
        return size if version > 1 and size > 7 and head[2] >> 2 & 15 < 13 else 0
    if version == 1 or bits in (0, 15) or rate == 3:
        return 0
    samples, slot = (384, 4) if layer == 1 else (1152 if layer == 2 or version == 3 else 576, 1)
    hz = _MPEG_RATES[rate] >> (2, 0, 1, 0)[version]
    return slot * (samples * 125 * _KILOBITS[version == 3, layer][bits - 1] // (hz * slot) + (head[2] >> 1 & 1))


def _stated_frames(head: bytes) -> int:
    """The count in a first frame's Xing, Info or VBRI header, or 0."""
    stated = re.search(rb"(?:(?:Xing|Info)\0\0\0[\1\3\5\7\x09\x0b\x0d\x0f]|VBRI.{10})(.{4})", head, re.DOTALL)
    return int.from_bytes(stated[1]) if stated else 0


def ogg_links(data: mmap.mmap, at: int) -> list[tuple[int, int]] | None:
    """The start and end of each stream of a chained Ogg file, or None if streams run side by side, as in a video."""
    starts, opened, side_by_side, stop = [at], False, False, at
    while page := _PAGE.search(data, stop):
        before, table = stop, page.start() + 27
        body = table + sum(data[table - 1 : table])
        stop = body + sum(data[table:body])
        if stop > len(data):
            raise InputError("the file is truncated")
        opens = bool(data[page.end()] & 2)
        if page.start() > before and not opens:
            raise InputError(f"the file is damaged at byte {before:,}")
        side_by_side |= opens and opened
        if opens and page.start() > at:
            starts.append(page.start())
        opened = opens
    return None if side_by_side else list(zip(starts, [*starts[1:], stop], strict=True))
