"""Audio that is a run of frames or pages (MP3, AAC, Ogg), picked out from the tags and junk around it.

FFmpeg alone skips leading tags. But it reads a truncated or holed MP3 as a shorter one, misses the length header after
junk, which moves every later time, and adds samples at the seams of a chained Ogg file, all in silence.
"""

import mmap
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from mtlm.errors import InputError

_ID3 = re.compile(rb"ID3[\2-\4]\0(?P<flags>.)(?P<size>[\0-\x7f]{4})", re.DOTALL)
_ID3_HAS_FOOTER = 0x10
_ID3_FOOTER_BYTES = 10
_SYNC_OR_ID3 = re.compile(rb"\xff[\xe2-\xff]|ID3")
_OTHER_TAG = re.compile(rb"TAG|APETAGEX|LYRICSBEGIN")
_PADDING = re.compile(rb"\0*")
# The frame count of a Xing or Info header (if its lowest flag is set), or of a VBRI header.
_FRAME_COUNT = re.compile(rb"(?:(?:Xing|Info)\0\0\0[\1\3\5\7\x09\x0b\x0d\x0f]|VBRI.{10})(.{4})", re.DOTALL)

_MIN_RUN_FRAMES = 4  # So many frames of one kind in a row are no accident.
_MAX_END_JUNK_BYTES = 2**16  # More junk at an end may once have been audio.
_MAX_MISSING_FRAMES = 10  # Encoders and editors miscount by a few.

# The fields of a frame's header (ISO 11172-3). AAC's ADTS header has the same sync word, and layer bits of 0.
_LAYER_BITS = 0x06
_MPEG_1 = 3
_RATE_DIVISORS = {_MPEG_1: 1, 2: 2, 0: 4}  # by the version bits: MPEG-1, 2 and 2.5
_MPEG_1_RATES_HZ = (44100, 48000, 32000)
_KILOBITS = {  # by whether the version is MPEG-1, and the layer
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    **{(False, layer): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160) for layer in (2, 3)},
}

_OGG_PAGE = re.compile(rb"OggS\0")
_OGG_HEADER_BYTES = 27
_OGG_FIRST_PAGE = 0x02


class FrameRun(NamedTuple):
    """FFmpeg's name for the format, the frames alone, and how many bytes left out were neither audio nor tags."""

    format: str
    data: bytes
    skipped: int


class _Run(NamedTuple):
    """The bytes [start, stop) of so many frames with nothing between them."""

    start: int
    stop: int
    frames: int


def after_tags(data: mmap.mmap, at: int = 0) -> int:
    """The offset after the ID3v2 tags that stand at `at`, however many, and their padding."""
    while tag := _ID3.match(data, at):
        # The size has seven bits to a byte.
        size = sum(byte << 7 * place for place, byte in enumerate(reversed(tag["size"])))
        if tag["flags"][0] & _ID3_HAS_FOOTER:
            size += _ID3_FOOTER_BYTES
        at = min(len(data), tag.end() + size)
        if padding := _PADDING.match(data, at):
            at = padding.end()
    return at


def mpeg_frames(data: mmap.mmap) -> FrameRun | None:
    """The whole MP3, MP2 or AAC frames in `data`, or None. A file with fewer than its header counts is refused."""
    runs = list(_runs(data, after_tags(data))) or list(_runs(data, 0))  # A tag may overstate its size.
    if not runs:
        return None

    first = runs[0].start
    count = sum(run.frames for run in runs)
    header = _FRAME_COUNT.search(data[first : first + 64])
    stated = int.from_bytes(header[1]) if header else 0
    if count < stated - _MAX_MISSING_FRAMES:
        raise InputError(f"the file is truncated or damaged: it holds {count:,} of {stated:,} frames")

    skipped = sum(_junk(data, before.stop, after.start) for before, after in pairwise(runs))
    at_ends = _junk(data, 0, first), _junk(data, runs[-1].stop, len(data))
    skipped += sum(size for size in at_ends if size > _MAX_END_JUNK_BYTES)
    audio = b"".join(data[run.start : run.stop] for run in runs)
    return FrameRun("mp3" if audio[1] & _LAYER_BITS else "aac", audio, skipped)


def _junk(data: mmap.mmap, start: int, stop: int) -> int:
    """How many of these bytes are not tags."""
    start = after_tags(data, start)
    return 0 if _OTHER_TAG.match(data, start) else max(0, stop - start)


def _runs(data: mmap.mmap, at: int) -> Iterator[_Run]:
    """Each unbroken run of frames from offset `at` on."""
    last_kind = None
    while found := _SYNC_OR_ID3.search(data, at):
        start = found.start()
        if found[0] == b"ID3":  # A picture in a tag may hold anything.
            after = after_tags(data, start)
            at = after if start < after < len(data) else start + 1
            continue

        kind = _kind(data[start : start + 3])
        stop = start
        count = 0
        while size := _frame_size(data[stop : stop + 6]):
            if _kind(data[stop : stop + 3]) != kind or stop + size > len(data):
                break
            stop += size
            count += 1

        # A short run counts if it ends the file, and is of the stream's kind or has no junk before it.
        is_tail = count > 0 and stop == len(data) and (kind == last_kind or start == at)
        if count >= _MIN_RUN_FRAMES or is_tail:
            yield _Run(start, stop, count)
            at = stop
            last_kind = kind
        else:
            at = start + 1


def _kind(head: bytes) -> tuple[int, int] | None:
    """The bits of a frame's version, layer and sample rate, which stay the same along a stream."""
    if len(head) < 3:
        return None
    rate_bits = 0x0C if head[1] & _LAYER_BITS else 0xFC  # AAC's come with its profile.
    return head[1] & 0x1E, head[2] & rate_bits


def _frame_size(head: bytes) -> int:
    """The bytes in the frame that starts so, or 0 if none does."""
    if len(head) < 6 or head[:2] < b"\xff\xe0":
        return 0
    version = head[1] >> 3 & 3
    if not head[1] & _LAYER_BITS:  # AAC states its size, in 13 bits, and has 13 sample rates.
        size = int.from_bytes(head[3:6]) >> 5 & 0x1FFF
        rate_index = head[2] >> 2 & 15
        return size if version > 1 and size > 7 and rate_index < 13 else 0

    layer = 4 - (head[1] >> 1 & 3)
    bit_rate_index = head[2] >> 4
    rate_index = head[2] >> 2 & 3
    padding = head[2] >> 1 & 1
    if version not in _RATE_DIVISORS or bit_rate_index in (0, 15) or rate_index == 3:
        return 0

    # size = duration * bytes a second, rounded down to whole slots, and one slot more if padded
    samples = {1: 384, 2: 1152, 3: 1152 if version == _MPEG_1 else 576}[layer]
    slot_bytes = 4 if layer == 1 else 1
    rate_hz = _MPEG_1_RATES_HZ[rate_index] // _RATE_DIVISORS[version]
    bytes_per_s = _KILOBITS[version == _MPEG_1, layer][bit_rate_index - 1] * 1000 // 8
    slots = samples * bytes_per_s // (rate_hz * slot_bytes)
    return slot_bytes * (slots + padding)


def ogg_links(data: mmap.mmap, at: int) -> list[tuple[int, int]] | None:
    """The start and end of each stream of a chained Ogg file, or None if streams run side by side, as in a video."""
    starts = [at]
    stop = at
    side_by_side = False
    after_first_page = False
    while page := _OGG_PAGE.search(data, stop):
        previous_stop = stop
        # The header's last byte is the length of a table, whose bytes add up to the length of the body.
        table = page.start() + _OGG_HEADER_BYTES
        body = table + sum(data[table - 1 : table])
        stop = body + sum(data[table:body])
        if stop > len(data):
            raise InputError("the file is truncated")

        is_first_page = bool(data[page.end()] & _OGG_FIRST_PAGE)
        if page.start() > previous_stop and not is_first_page:
            raise InputError(f"the file is damaged at byte {previous_stop:,}")
        if is_first_page and page.start() > at:
            starts.append(page.start())
        side_by_side |= is_first_page and after_first_page
        after_first_page = is_first_page
    return None if side_by_side else list(pairwise([*starts, stop]))
