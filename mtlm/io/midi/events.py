"""The key presses, pedals, tempos and signatures in a standard MIDI file. Times are in ticks."""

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
DEFAULT_TEMPO_US = 500_000
"""The microseconds in a quarter note until a file says otherwise: 120 a minute."""

# The numbers of controllers
SUSTAIN = 64
SOSTENUTO = 66
_ALL_SOUND_OFF = 120
_RESET_CONTROLLERS = 121
_ALL_NOTES_OFF = 123

# The types of meta events
_TRACK_NAME = 0x03
_TEMPO = 0x51
_METER = 0x58
_KEY = 0x59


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
    tempos: dict[int, int] = field(default_factory=lambda: {0: DEFAULT_TEMPO_US})
    """By tick: the microseconds in a quarter note."""
    meters: dict[int, tuple[int, int]] = field(default_factory=dict)
    """By tick: a time signature's numerator and denominator."""
    fifths: dict[int, int] = field(default_factory=dict)
    """By tick: a key signature's sharps, or minus its flats."""
    pedals: dict[tuple[int, int], list[tuple[int, bool]]] = field(default_factory=lambda: defaultdict(list))
    """For each channel and pedal: its events in the file's order, as a tick and whether it is then down."""
    mutes: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))
    """For each channel: the ticks of "all sound off"."""
    end: int = 0
    """The tick of the last event."""

    @cached_property
    def tempo_map(self) -> TempoMap:
        return TempoMap({tick / self.ticks_per_quarter: 6e7 / tempo for tick, tempo in self.tempos.items()})


def read_song(path: Path) -> MidiSong:
    """The file's tracks that hold pitched notes. If there is one such track, each of its channels becomes a track."""
    division, tracks = read_messages(path)
    song = MidiSong(_ticks_per_quarter(division))
    if song.ticks_per_quarter <= 0:
        raise InputError(f"{path}: the MIDI file is damaged (its header gives no time unit)")

    all_tracks = [_read_track(messages, song) for messages in tracks]
    if song.end >= 2**52:  # Such ticks are not exact as floats.
        raise InputError(f"{path}: lasts longer than the limit of {MAX_SECONDS // 3600} hours")
    if division < 0:
        song.tempos = {0: DEFAULT_TEMPO_US}

    for track in all_tracks:
        if pitched := [key for key in track.keys if key.channel != DRUM_CHANNEL]:
            song.tracks.append(replace(track, keys=pitched))
    if not song.tracks:
        has_drums = any(track.keys for track in all_tracks)
        raise InputError(f"{path}: holds {'only drums (channel 10)' if has_drums else 'no notes'}")
    if len(song.tracks) == 1:
        song.tracks = _split_channels(song.tracks[0])
    return song


def _ticks_per_quarter(division: int) -> float:
    """A negative division counts film frames and their parts. No tempo applies: half a second serves as a quarter."""
    if division > 0:
        return division
    frames_per_s = -(division >> 8)
    ticks_per_frame = division & 0xFF
    return (29.97 if frames_per_s == 29 else frames_per_s) * ticks_per_frame / 2


def _split_channels(track: Track) -> list[Track]:
    """A track for each channel of `track`, or `track` itself if it has only one."""
    by_channel = defaultdict(list)
    for key in track.keys:
        by_channel[key.channel].append(key)
    if len(by_channel) == 1:
        return [track]
    return [Track(f"channel {channel + 1}", keys) for channel, keys in sorted(by_channel.items())]


def _read_track(messages: Iterable[Message], song: MidiSong) -> Track:
    """Pair one track's presses with their releases, and add its other events to `song`."""
    track = Track()
    strikes: dict[tuple[int, int], list[Press]] = defaultdict(list)  # by channel and pitch
    releases: dict[tuple[int, int], list[int]] = defaultdict(list)
    silences: dict[int, list[int]] = defaultdict(list)  # by channel: when all its notes are ended

    tick = 0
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
            _read_meta(tick, number, data, track, song)

    song.end = max(song.end, tick)
    for key, presses in strikes.items():
        track.keys += _release(presses, releases[key], silences[key[0]], tick)
    return track


def _read_meta(tick: int, number: int, data: bytes, track: Track, song: MidiSong) -> None:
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
        later = []
        for ticks in (releases, silences, starts):
            index = bisect_right(ticks, press.start)
            later += ticks[index : index + 1]
        yield press._replace(stop=min(later, default=end))
