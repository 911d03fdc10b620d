"""The key presses, pedals, programs, words, tempos and signatures in a standard MIDI file. Times are in ticks."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from mtlm.errors import InputError
from mtlm.io.files import MAX_SECONDS
from mtlm.io.midi.parse import (
    CONTROL,
    META,
    NOTE_OFF,
    NOTE_ON,
    PROGRAM,
    SYSTEM_EXCLUSIVE,
    WHEEL,
    Message,
    read_messages,
)
from mtlm.io.midi.text import WESTERN, code_page_of, decoded
from mtlm.music.tempo import TempoMap

DRUM_CHANNEL = 9
DEFAULT_TEMPO_US = 500_000
"""The microseconds in a quarter note until a file says otherwise: 120 a minute."""

# The numbers of controllers
_BANK = 0
_DATA_ENTRY = 6
SUSTAIN = 64
SOSTENUTO = 66
_UNREGISTERED = (98, 99)
_REGISTERED = (100, 101)
_ALL_SOUND_OFF = 120
_RESET_CONTROLLERS = 121
_ALL_NOTES_OFF = range(123, 128)  # A change of the omni or the mono mode implies it.

# How a file gives the drums another channel: by a bank in General MIDI 2 and in XG, and by a message in GS.
_GM2_DRUM_BANK = 120
_XG_DRUM_BANK = 127
_XG_ON = re.compile(rb"\x43.\x4c\0\0\x7e\0", re.DOTALL)
_GS_DRUM_PART = re.compile(rb"\x41.\x42\x12\x40([\x10-\x1f])\x15[\x01\x02]", re.DOTALL)
_GS_CHANNELS = (DRUM_CHANNEL, *range(DRUM_CHANNEL), *range(DRUM_CHANNEL + 1, 16))
"""The channel of each of GS's parts."""

# The types of meta events
TEXT = 0x01
_TRACK_NAME = 0x03
_INSTRUMENT_NAME = 0x04
LYRIC = 0x05
_TEMPO = 0x51
_METER = 0x58
_KEY = 0x59

Setting = Literal["bank", "program", "wheel", "bend range"]
"""What a channel keeps: a bank, a program from 0, the pitch wheel from -1 to 1, and the wheel's semitones at 1."""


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
    instrument_name: str = ""
    settings: dict[tuple[int, Setting], list[tuple[int, float]]] = field(default_factory=lambda: defaultdict(list))
    """For each channel and setting: the tick and the value of each change."""
    texts: dict[int, list[tuple[int, bytes]]] = field(default_factory=lambda: defaultdict(list))
    """For `TEXT` and for `LYRIC`: each event with its tick."""
    number: int = 0
    """Its index in `MidiSong.all_tracks`."""
    is_channel: bool = False
    """Whether it is only one channel of that track, so that the track's name is not its own."""


@dataclass
class MidiSong:
    """A file's events, each with its tick."""

    ticks_per_quarter: float
    tracks: list[Track] = field(default_factory=list)
    """Those that hold pitched notes, without their drums. If there is only one, each of its channels is a track."""
    drums: list[Track] = field(default_factory=list)
    """Those that hold a drum kit's notes, with these alone, and all on the drum channel."""
    all_tracks: list[Track] = field(default_factory=list)
    """As the file has them."""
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
    exclusives: list[bytes] = field(default_factory=list)
    """The system-exclusive messages."""
    code_page: str = WESTERN
    """That of the names and lyrics that are not Unicode."""
    end: int = 0
    """The tick of the last event."""

    @cached_property
    def tempo_map(self) -> TempoMap:
        return TempoMap({tick / self.ticks_per_quarter: 6e7 / tempo for tick, tempo in self.tempos.items()})

    @cached_property
    def drum_banks(self) -> set[int]:
        """The banks that hold drum kits. XG's holds pitched sounds under other standards."""
        is_xg = any(map(_XG_ON.match, self.exclusives))
        return {_GM2_DRUM_BANK, _XG_DRUM_BANK} if is_xg else {_GM2_DRUM_BANK}

    @cached_property
    def gs_drum_channels(self) -> set[int]:
        """The channels that GS messages give to the drums."""
        matches = filter(None, map(_GS_DRUM_PART.match, self.exclusives))
        return {_GS_CHANNELS[ord(match[1]) & 0x0F] for match in matches}

    @cached_property
    def _shared_settings(self) -> dict[tuple[int, Setting], list[tuple[int, float]]]:
        """The changes that tracks make to channels on which they do not play, as a set-up track does."""
        shared: dict[tuple[int, Setting], list[tuple[int, float]]] = defaultdict(list)
        for track in self.all_tracks:
            channels = {key.channel for key in track.keys}
            for (channel, setting), changes in track.settings.items():
                shared[channel, setting] += [] if channel in channels else changes
        return {name: sorted(changes, key=lambda change: change[0]) for name, changes in shared.items()}

    def changes(self, track: Track, channel: int, setting: Setting) -> list[tuple[int, float]]:
        """A setting's changes for one track. Its own come first, since a DAW puts every track on channel 1."""
        return track.settings.get((channel, setting)) or self._shared_settings.get((channel, setting), [])


def read_song(path: Path, *, drums_suffice: bool = False) -> MidiSong:
    """The file's events. It must hold pitched notes, unless `drums_suffice`."""
    division, tracks = read_messages(path)
    song = MidiSong(_ticks_per_quarter(division))
    if song.ticks_per_quarter <= 0:
        raise InputError(f"{path}: the MIDI file is damaged (its header gives no time unit)")

    song.all_tracks = [replace(_read_track(messages, song), number=n) for n, messages in enumerate(tracks)]
    if song.end >= 2**52:  # Such ticks are not exact as floats.
        raise InputError(f"{path}: lasts longer than the limit of {MAX_SECONDS // 3600} hours")
    if division < 0:
        song.tempos = {0: DEFAULT_TEMPO_US}

    _decode_names(song)
    for track in song.all_tracks:
        kits = _kit_channels(track, song)
        if pitched := [key for key in track.keys if key.channel not in kits]:
            song.tracks.append(replace(track, keys=pitched))
        if hits := [key._replace(channel=DRUM_CHANNEL) for key in track.keys if key.channel in kits]:
            song.drums.append(replace(track, keys=hits, name="drums" if pitched else track.name or "drums"))
    if not song.tracks and not (drums_suffice and song.drums):
        raise InputError(f"{path}: holds {'only drums (channel 10)' if song.drums else 'no notes'}")
    if len(song.tracks) == 1:
        song.tracks = split_channels(song.tracks[0])
    return song


def _decode_names(song: MidiSong) -> None:
    """Find the song's code page, and give each track its name as text."""
    words = (b"".join(text for _, text in events) for track in song.all_tracks for events in track.texts.values())
    song.code_page = code_page_of([*(track.raw_name for track in song.all_tracks), *words])
    for track in song.all_tracks:
        track.name = " ".join(re.sub(r"[\x00-\x1f]", " ", decoded(track.raw_name, song.code_page)).split())


def _kit_channels(track: Track, song: MidiSong) -> set[int]:
    """The channels on which `track` plays a drum kit."""
    channels = {DRUM_CHANNEL, *song.gs_drum_channels}
    for channel in {key.channel for key in track.keys}:
        banks = {bank for _, bank in song.changes(track, channel, "bank")}
        if banks and banks <= song.drum_banks:
            channels.add(channel)
    return channels


def _ticks_per_quarter(division: int) -> float:
    """A negative division counts film frames and their parts. No tempo applies: half a second serves as a quarter."""
    if division > 0:
        return division
    frames_per_s = -(division >> 8)
    ticks_per_frame = division & 0xFF
    return (29.97 if frames_per_s == 29 else frames_per_s) * ticks_per_frame / 2


def split_channels(track: Track) -> list[Track]:
    """A track for each channel of `track`, or `track` itself if it has only one."""
    by_channel = defaultdict(list)
    for key in track.keys:
        by_channel[key.channel].append(key)
    if len(by_channel) == 1:
        return [track]
    nameless = replace(track, raw_name=b"", instrument_name="", is_channel=True)
    return [replace(nameless, name=f"channel {channel + 1}", keys=keys) for channel, keys in sorted(by_channel.items())]


def _read_track(messages: Iterable[Message], song: MidiSong) -> Track:
    """Pair one track's presses with their releases, and add its other events to `song`."""
    track = Track()
    strikes: dict[tuple[int, int], list[Press]] = defaultdict(list)  # by channel and pitch
    releases: dict[tuple[int, int], list[int]] = defaultdict(list)
    silences: dict[int, list[int]] = defaultdict(list)  # by channel: when all its notes are ended
    parameters: dict[int, dict[int, int]] = defaultdict(dict)  # by channel: the two bytes that name a parameter

    tick = 0
    for tick, kind, number, data in messages:
        if kind in (NOTE_ON, NOTE_OFF):
            key = (number, data[0])
            if kind == NOTE_ON and data[1] > 0:
                strikes[key].append(Press(tick, tick, data[0], min(data[1], 127), number))
            elif len(releases[key]) < len(strikes[key]):
                releases[key].append(tick)
        elif kind == CONTROL and data[0] in (_ALL_SOUND_OFF, *_ALL_NOTES_OFF):
            silences[number].append(tick)
            if data[0] == _ALL_SOUND_OFF:
                song.mutes[number].append(tick)
        elif kind == CONTROL and data[0] in (SUSTAIN, SOSTENUTO):
            song.pedals[number, data[0]].append((tick, data[1] >= 64))
        elif kind == CONTROL and data[0] == _RESET_CONTROLLERS:
            for pedal in (SUSTAIN, SOSTENUTO):
                song.pedals[number, pedal].append((tick, False))
            parameters[number].clear()
            if (number, "wheel") in track.settings:  # A reset alone must not hide the wheel of another track.
                track.settings[number, "wheel"].append((tick, 0))
        elif kind == CONTROL and data[0] == _BANK:
            track.settings[number, "bank"].append((tick, data[1]))
        elif kind == CONTROL and data[0] in _REGISTERED:
            parameters[number][data[0]] = data[1]
        elif kind == CONTROL and data[0] in _UNREGISTERED:
            parameters[number].clear()
        elif kind == CONTROL and data[0] == _DATA_ENTRY and parameters[number] == dict.fromkeys(_REGISTERED, 0):
            track.settings[number, "bend range"].append((tick, data[1]))
        elif kind == WHEEL:
            track.settings[number, "wheel"].append((tick, (128 * data[1] + data[0]) / 8192 - 1))
        elif kind == PROGRAM:
            track.settings[number, "program"].append((tick, min(data[0], 127)))
        elif kind == SYSTEM_EXCLUSIVE:
            song.exclusives.append(data)
        elif kind == META:
            _read_meta(tick, number, data, track, song)

    song.end = max(song.end, tick)
    for key, presses in strikes.items():
        track.keys += _release(presses, releases[key], silences[key[0]], tick)
    return track


def _read_meta(tick: int, number: int, data: bytes, track: Track, song: MidiSong) -> None:
    """Keep a tempo, a signature, a text or a name. An empty or impossible one is skipped, as players do."""
    if number == _TEMPO and len(data) >= 3 and any(data[:3]):
        song.tempos[tick] = int.from_bytes(data[:3])
    elif number == _METER and len(data) >= 2 and data[0] and data[1] <= 7:
        song.meters[tick] = (data[0], 2 ** data[1])
    elif number == _KEY and data and abs(fifths := int.from_bytes(data[:1], signed=True)) <= 7:
        song.fifths[tick] = fifths
    elif number in (TEXT, LYRIC):
        track.texts[number].append((tick, data))
    elif number == _TRACK_NAME and not track.raw_name:
        track.raw_name = data.strip(b"\0 ")
    elif number == _INSTRUMENT_NAME and not track.instrument_name:
        track.instrument_name = decoded(data, WESTERN)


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
