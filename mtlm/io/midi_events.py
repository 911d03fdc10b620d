"""The key presses, tempos and signatures in a standard MIDI file."""

import io
import re
import struct
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import mido

from mtlm.errors import InputError
from mtlm.io.files import MAX_SECONDS, MB, decode, library_cause, read_bytes
from mtlm.music.tempo import TempoMap

MAX_BYTES = 8 * MB
DRUM_CHANNEL = 9

# An SMPTE offset or a key signature. mido refuses the whole file over a faulty one, and sequencers do write those.
_FRAGILE = re.compile(rb"\xff\x54(?=\x05)|\xff\x59(?=\x02(?![\x00-\x07\xf9-\xff][\x00\x01]))")
_ALL_NOTES_OFF = (120, 123)
_SUSTAIN = 64
_KEYS = "FCGDAEB"


class Press(NamedTuple):
    """One press of a key, in ticks."""

    start: int
    stop: int
    pitch: int
    velocity: int
    channel: int


@dataclass
class Track:
    """A track's presses, and its name as text and as the file has it."""

    name: str = ""
    keys: list[Press] = field(default_factory=list)
    raw_name: bytes = b""


@dataclass
class Song:
    """A file's events, each with its tick."""

    ticks_per_quarter: float
    tracks: list[Track] = field(default_factory=list)
    tempos: dict[int, int] = field(default_factory=lambda: {0: 500_000})
    meters: dict[int, tuple[int, int]] = field(default_factory=dict)
    fifths: dict[int, int] = field(default_factory=dict)
    pedals: dict[int, dict[int, bool]] = field(default_factory=lambda: defaultdict(dict))
    end: int = 0

    @cached_property
    def tempo_map(self) -> TempoMap:
        return TempoMap({tick / self.ticks_per_quarter: 6e7 / tempo for tick, tempo in self.tempos.items()})


def read_song(path: Path) -> Song:
    """The file's tracks that hold pitched notes. If there is one such track, each of its channels becomes a track."""
    division, chunks = _split(path, read_bytes(path, MAX_BYTES))
    # A negative division counts film frames and their parts, and no tempo applies: half a second serves as a quarter.
    frames = {29: 29.97}.get(-(division >> 8), -(division >> 8))
    song = Song(division if division > 0 else frames * (division & 0xFF) / 2)
    if song.ticks_per_quarter <= 0:
        raise InputError(f"{path}: the MIDI file is damaged (its header gives no time unit)")
    for chunk in chunks:
        data = struct.pack(">4sIHHH4sI", b"MThd", 6, 0, 1, 480, b"MTrk", len(chunk)) + _FRAGILE.sub(b"\xff\x7f", chunk)
        try:
            messages = mido.MidiFile(file=io.BytesIO(data), clip=True).tracks[0]
        except (OSError, EOFError, ValueError, LookupError, mido.KeySignatureError) as error:
            cause = "a track ends early" if isinstance(error, EOFError) else library_cause(error)
            raise InputError(f"{path}: the MIDI file is damaged ({cause})") from error
        song.tracks.append(_play(messages, song))
    if song.end >= 2**52:
        raise InputError(f"{path}: lasts longer than the limit of {MAX_SECONDS // 3600} hours")
    if division < 0:
        song.tempos = {0: 500_000}
    has_drums = any(track.keys for track in song.tracks)
    pitched = (replace(one, keys=[key for key in one.keys if key.channel != DRUM_CHANNEL]) for one in song.tracks)
    song.tracks = [track for track in pitched if track.keys]
    if not song.tracks:
        raise InputError(f"{path}: holds {'only drums (channel 10)' if has_drums else 'no notes'}")
    keys = song.tracks[0].keys
    if len(song.tracks) == 1 and len(channels := sorted({key.channel for key in keys})) > 1:
        song.tracks = [Track(f"channel {c + 1}", [key for key in keys if key.channel == c]) for c in channels]
    return song


def _split(path: Path, data: bytes) -> tuple[int, list[bytes]]:
    """The header's time division and the track chunks. mido stops at a chunk of another kind, which is legal."""
    start = data.find(b"MThd", 0, 256)  # RIFF and MacBinary wrappers come first.
    if start < 0:
        raise InputError(f"{path}: is not a MIDI file")
    if len(data) < start + 14:
        raise InputError(f"{path}: the MIDI file is truncated")
    length, kind, count, division = struct.unpack_from(">IHHh", data, start + 4)
    if kind > 1 and count > 1:
        raise InputError(f"{path}: is a MIDI file of type {kind}, with separate songs; save one as type 0 or 1")
    chunks: list[bytes] = []
    while len(chunks) < count:
        start += 8 + length
        name, length = data[start : start + 4], int.from_bytes(data[start + 4 : start + 8])
        if start + 8 + length > len(data):
            raise InputError(f"{path}: the MIDI file is truncated in track {len(chunks) + 1} of {count}")
        if name == b"MTrk":
            chunks.append(data[start + 8 : start + 8 + length])
    return division, chunks


def _play(messages: mido.MidiTrack, song: Song) -> Track:
    """Pair one track's presses with their releases, and add its other events to `song`."""
    track, tick = Track(), 0
    strikes: dict[tuple[int, int], list[Press]] = defaultdict(list)
    releases: dict[tuple[int, int], list[int]] = defaultdict(list)
    silences: dict[int, list[int]] = defaultdict(list)
    for message in messages:
        tick += message.time
        if message.type in ("note_on", "note_off"):
            key = (message.channel, message.note)
            if message.type == "note_on" and message.velocity > 0:
                strikes[key].append(Press(tick, tick, message.note, message.velocity, message.channel))
            elif len(releases[key]) < len(strikes[key]):
                releases[key].append(tick)
        elif message.type == "control_change" and message.control in _ALL_NOTES_OFF:
            silences[message.channel].append(tick)
        elif message.type == "control_change" and message.control == _SUSTAIN:
            song.pedals[message.channel][tick] = message.value >= 64
        elif message.type == "set_tempo" and message.tempo > 0:
            song.tempos[tick] = message.tempo
        elif message.type == "time_signature":
            song.meters[tick] = (message.numerator, message.denominator)
        elif message.type == "key_signature":
            name = message.key
            song.fifths[tick] = _KEYS.index(name[0]) - 1 + 7 * (name.count("#") - name.count("b")) - 3 * ("m" in name)
        elif message.type == "track_name" and not track.name:
            track.raw_name = message.name.encode("latin-1").strip(b"\0 ")
            track.name = " ".join(re.sub(r"[\x00-\x1f]", " ", decode(track.raw_name)).split())
    song.end = max(song.end, tick)
    for key, presses in strikes.items():
        track.keys += _release(presses, releases[key], silences[key[0]], tick)
    return track


def _release(presses: list[Press], releases: list[int], silences: list[int], end: int) -> Iterator[Press]:
    """End one key's presses in their order. If releases are missing, each ends at the first event that could end it."""
    if len(releases) == len(presses):
        yield from (press._replace(stop=stop) for press, stop in zip(presses, releases, strict=True))
        return
    starts = [press.start for press in presses]
    for press in presses:
        later = [
            ticks[at] for ticks in (releases, silences, starts) if (at := bisect_right(ticks, press.start)) < len(ticks)
        ]
        yield press._replace(stop=min(later, default=end))
