"""The key presses, tempos and signatures in a standard MIDI file."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from mtlm.errors import InputError
from mtlm.io.files import MAX_SECONDS, decode
from mtlm.io.midi.parse import CONTROL, META, NOTE_OFF, NOTE_ON, Message, read_messages
from mtlm.music.tempo import TempoMap

DRUM_CHANNEL = 9

SUSTAIN, SOSTENUTO = 64, 66

_ALL_SOUND_OFF, _RESET_CONTROLLERS, _ALL_NOTES_OFF = 120, 121, 123
_TRACK_NAME, _TEMPO, _METER, _KEY = 0x03, 0x51, 0x58, 0x59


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
class MidiSong:
    """A file's events, each with its tick."""

    ticks_per_quarter: float
    tracks: list[Track] = field(default_factory=list)
    tempos: dict[int, int] = field(default_factory=lambda: {0: 500_000})
    meters: dict[int, tuple[int, int]] = field(default_factory=dict)
    fifths: dict[int, int] = field(default_factory=dict)
    pedals: dict[tuple[int, int], list[tuple[int, bool]]] = field(default_factory=lambda: defaultdict(list))
    """For each channel and pedal: its events in the file's order, as a tick and whether it is then down."""
    mutes: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))
    """For each channel: the ticks of "all sound off"."""
    end: int = 0

    @cached_property
    def tempo_map(self) -> TempoMap:
        return TempoMap({tick / self.ticks_per_quarter: 6e7 / tempo for tick, tempo in self.tempos.items()})


def read_song(path: Path) -> MidiSong:
    """The file's tracks that hold pitched notes. If there is one such track, each of its channels becomes a track."""
    division, tracks = read_messages(path)
    # A negative division counts film frames and their parts, and no tempo applies: half a second serves as a quarter.
    frames = {29: 29.97}.get(-(division >> 8), -(division >> 8))
    song = MidiSong(division if division > 0 else frames * (division & 0xFF) / 2)
    if song.ticks_per_quarter <= 0:
        raise InputError(f"{path}: the MIDI file is damaged (its header gives no time unit)")
    song.tracks = [_play(messages, song) for messages in tracks]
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


def _play(messages: Iterable[Message], song: MidiSong) -> Track:
    """Pair one track's presses with their releases, and add its other events to `song`."""
    track, tick = Track(), 0
    strikes: dict[tuple[int, int], list[Press]] = defaultdict(list)
    releases: dict[tuple[int, int], list[int]] = defaultdict(list)
    silences: dict[int, list[int]] = defaultdict(list)
    for tick, kind, number, data in messages:
        if kind in (NOTE_ON, NOTE_OFF):
            key = (number, data[0])
            if kind == NOTE_ON and data[1] > 0:
                strikes[key].append(Press(tick, tick, data[0], min(data[1], 127), number))
            elif len(releases[key]) < len(strikes[key]):
                releases[key].append(tick)
        elif kind == CONTROL and data[0] in (_ALL_SOUND_OFF, _ALL_NOTES_OFF):
            silences[number].append(tick)
            if data[0] == _ALL_SOUND_OFF:
                song.mutes[number].append(tick)
        elif kind == CONTROL and data[0] in (SUSTAIN, SOSTENUTO):
            song.pedals[number, data[0]].append((tick, data[1] >= 64))
        elif kind == CONTROL and data[0] == _RESET_CONTROLLERS:
            for pedal in (SUSTAIN, SOSTENUTO):
                song.pedals[number, pedal].append((tick, False))
        elif kind == META:
            _note_meta(tick, number, data, track, song)
    song.end = max(song.end, tick)
    for key, presses in strikes.items():
        track.keys += _release(presses, releases[key], silences[key[0]], tick)
    return track


def _note_meta(tick: int, number: int, data: bytes, track: Track, song: MidiSong) -> None:
    """Keep a tempo, a signature or the track's name. One that is empty or impossible is passed over, as players do."""
    if number == _TEMPO and len(data) >= 3 and any(data[:3]):
        song.tempos[tick] = int.from_bytes(data[:3])
    elif number == _METER and len(data) >= 2 and data[0] and data[1] <= 7:
        song.meters[tick] = (data[0], 2 ** data[1])
    elif number == _KEY and data and abs(fifths := int.from_bytes(data[:1], signed=True)) <= 7:
        song.fifths[tick] = fifths
    elif number == _TRACK_NAME and not track.name:
        track.raw_name = data.strip(b"\0 ")
        track.name = " ".join(re.sub(r"[\x00-\x1f]", " ", decode(track.raw_name)).split())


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
