"""The bytes of a standard MIDI file as messages, read as players read them.

mido and symusic each refuse some files that play well, and misread others, so the format is parsed here.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mtlm.errors import InputError
from mtlm.io.files import MB, read_bytes, warn

MAX_BYTES = 8 * MB

# Status bytes. The low four bits of a channel message's are its channel.
NOTE_OFF = 0x80
NOTE_ON = 0x90
CONTROL = 0xB0
PROGRAM = 0xC0
WHEEL = 0xE0
META = 0xFF
SYSTEM_EXCLUSIVE = 0xF0
_ESCAPE = 0xF7

_END = b"\xff\x2f\0"  # the end-of-track event
_TRACK = b"MTrk"
_QUANTITY = re.compile(rb"[\x80-\xff]{0,3}[\0-\x7f]")  # a number of variable length, seven bits to a byte
_DATA_BYTES = {PROGRAM: 1, 0xD0: 1}  # Other channel messages have two.
# Clock and transport messages have no place in a file, but recorders leave them there.
_SYSTEM_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1, 0xF6: 0, 0xF8: 0, 0xFA: 0, 0xFB: 0, 0xFC: 0, 0xFE: 0}


class Message(NamedTuple):
    """A channel message, whose `number` is its channel; a `META` event, whose `number` is its type; or a system one."""

    tick: int
    kind: int
    number: int
    data: bytes


def read_messages(path: Path) -> tuple[int, list[Iterator[Message]]]:
    """The header's time division, and each track's messages. A fault raises `InputError` when it is reached."""
    data = read_bytes(path, MAX_BYTES)
    start = data.find(b"MThd", 0, None if data.startswith((b"RIFF", b"ID3")) else 256)  # Wrappers come first.
    if start < 0:
        raise InputError(f"{path}: is not a MIDI file")
    if len(data) < start + 14:
        raise InputError(f"{path}: the MIDI file is truncated")

    file_type = int.from_bytes(data[start + 8 : start + 10])
    count = int.from_bytes(data[start + 10 : start + 12])
    division = int.from_bytes(data[start + 12 : start + 14], signed=True)

    spans: list[tuple[int, int]] = []
    stop = start + 14
    while len(spans) < count or data.startswith(_TRACK, stop):  # Some headers count too few tracks.
        if (span := _next_track(data, stop)) is None:
            raise InputError(f"{path}: the MIDI file is truncated in track {len(spans) + 1} of {count}")
        spans.append(span)
        stop = span[1]

    if file_type > 1 and len(spans) > 1:
        raise InputError(f"{path}: is a MIDI file of type {file_type}, with separate songs; save one as type 0 or 1")
    if data.startswith(b"MThd", stop):
        warn(path, f"a second MIDI file follows the first at byte {stop:,}, and is not read")
    return division, [_messages(path, data[first:last], first) for first, last in spans]


def _next_track(data: bytes, at: int) -> tuple[int, int] | None:
    """Where the events of the first track from `at` start and stop, or None if there is no whole track."""
    while data[at : at + 4].isalnum() and not data.startswith(_TRACK, at):  # Chunks of other kinds are legal.
        if (after := at + 8 + int.from_bytes(data[at + 4 : at + 8])) > len(data):
            break
        at = after
    at = data.find(_TRACK, at)
    if at < 0 or at + 8 > len(data):
        return None

    length = int.from_bytes(data[at + 4 : at + 8])
    start = at + 8
    stop = start + length
    if stop == len(data) or data.startswith(_TRACK, stop) or (length and data.startswith(_END, stop - 3)):
        return start, stop

    # The length is wrong or was never filled in, so the end-of-track event has to tell.
    following = data.find(_TRACK, start)
    end = data.rfind(_END, start, following if following >= 0 else None)
    if end >= 0 and length <= MAX_BYTES:
        return start, end + len(_END)
    if length == 0:
        return start, following if following >= 0 else len(data)
    return (start, stop) if stop <= len(data) else None


def _messages(path: Path, track: bytes, origin: int) -> Iterator[Message]:
    """The messages of a track that starts at byte `origin` of its file."""
    at = 0
    tick = 0
    running = 0  # the last channel message's status, which the next may leave out
    has_warned = False

    def damaged(cause: str, place: int) -> InputError:
        return InputError(f"{path}: the MIDI file is damaged at byte {origin + place:,}: {cause}")

    def take(count: int) -> bytes:
        nonlocal at
        at += count
        if at > len(track):
            raise damaged("a track ends within an event", len(track))
        return track[at - count : at]

    def quantity() -> int:
        if (match := _QUANTITY.match(track, at)) is None:
            raise damaged("a time or length does not end", at)
        value = 0
        for byte in take(len(match[0])):
            value = value << 7 | byte & 0x7F
        return value

    while at < len(track):
        tick += quantity()
        if track[at : at + 4] in (b"", _END[:2]):  # The end-of-track event is missing, or lacks its length.
            break
        if track[at] < 0x80 and not running:
            raise damaged("a data byte has no status byte before it, so no running status applies", at)

        # The standard ends running status at a meta or system-exclusive event, but players keep it.
        status = running if track[at] < 0x80 else take(1)[0]
        if status < 0xF0:
            running = status
            kind = status & 0xF0
            data = take(_DATA_BYTES.get(kind, 2))
            if kind in (NOTE_OFF, NOTE_ON) and data[0] > 127:
                raise damaged(f"a pitch of {data[0]} is above 127", at - 2)
            if max(data) > 127 and not has_warned:
                has_warned = True
                place = origin + at - len(data) + data.index(max(data))
                warn(path, f"the value {max(data)} at byte {place:,} is above 127")
            yield Message(tick, kind, status & 0x0F, data)
        elif status == META:
            number = take(1)[0]
            yield Message(tick, META, number, take(quantity()))
            if number == _END[1] and not track.endswith(_END, at):  # What follows is padding, and not more events.
                return
        elif status in (SYSTEM_EXCLUSIVE, _ESCAPE):
            yield Message(tick, SYSTEM_EXCLUSIVE, 0, take(quantity()))
        elif status in _SYSTEM_BYTES:
            take(_SYSTEM_BYTES[status])
        else:
            raise damaged(f"{status:#x} is no status byte", at - 1)
    yield Message(tick, META, _END[1], b"")
