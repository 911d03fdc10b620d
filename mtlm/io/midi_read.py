"""Standard MIDI files, as performances and as scores."""

import io
import re
import struct
from bisect import bisect_right
from collections import defaultdict, deque
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.files import MAX_SECONDS, MB, AnyPath, decode, one_line, read_bytes
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.tempo import TempoMap

MIDI_SUFFIXES = (".mid", ".midi", ".kar", ".rmi")
MAX_BYTES = 8 * MB
DRUM_CHANNEL = 9

# An SMPTE offset or a key signature. mido refuses the whole file over a faulty one, and sequencers do write those.
_FRAGILE = re.compile(rb"\xff\x54(?=\x05)|\xff\x59(?=\x02(?![\x00-\x07\xf9-\xff][\x00\x01]))")
_KEYS = "FCGDAEB"


class _Key(NamedTuple):
    """One press of a key, in ticks."""

    start: int
    stop: int
    pitch: int
    velocity: int
    channel: int


@dataclass
class _Track:
    name: str = ""
    keys: list[_Key] = field(default_factory=list)


@dataclass
class _Song:
    """A file's events, each with its tick."""

    ticks_per_quarter: float
    tracks: list[_Track] = field(default_factory=list)
    tempos: dict[int, int] = field(default_factory=lambda: {0: 500_000})
    meters: dict[int, tuple[int, int]] = field(default_factory=dict)
    fifths: dict[int, int] = field(default_factory=dict)
    pedals: dict[int, dict[int, bool]] = field(default_factory=lambda: defaultdict(dict))
    end: int = 0

    @cached_property
    def tempo_map(self) -> TempoMap:
        return TempoMap({tick / self.ticks_per_quarter: 6e7 / tempo for tick, tempo in self.tempos.items()})


def read_midi(path: AnyPath, *, track: int | str | None = None, pedal: bool = False) -> Notes:
    """Read the notes as performed, without drums. `sound` holds the track names if there are several tracks.

    Args:
        path: a MIDI file of type 0 or 1.
        track: a track's name, or its number from 1 among the tracks that hold pitched notes. In a file with one such
            track, each channel counts as a track. By default all are merged.
        pedal: let a note sound until the sustain pedal is lifted or its key is struck again.
    """
    song = _parse(Path(path))
    tracks = song.tracks if track is None else [_choose(path, song.tracks, str(track))]
    if pedal:
        tracks = [_Track(one.name, _sustain(one.keys, song)) for one in tracks]
    return _notes(path, song, tracks, np.array([key for one in tracks for key in one.keys])).sorted()


def read_midi_score(path: Path) -> list[Transcription]:
    """Each track of a quantised file, with score times counted from tick 0."""
    song = _parse(path)
    try:
        meters = [(tick / song.ticks_per_quarter, Meter(*meter)) for tick, meter in sorted(song.meters.items())]
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    meters = [(q, meter) for n, (q, meter) in enumerate(meters) if n == 0 or meter != meters[n - 1][1]]
    parts = []
    for track in song.tracks:
        keys = np.array(sorted(track.keys, key=lambda key: (key.start, key.pitch)))
        start, stop = torch.from_numpy(keys[:, :2] / song.ticks_per_quarter).T
        onset = (start * 24).round() / 24
        notes = _notes(path, song, [track], keys)
        columns = notes.columns() | {"score_onset_q": onset, "score_duration_q": _written_lengths(onset, stop)}
        parts.append(
            Transcription(
                Notes(**columns),
                meter=meters[0][1] if meters else Meter(4, 4),
                meter_changes=tuple(meters[1:]),
                tempo=song.tempo_map.mean(float(start[0]), float(stop.max())),
                key_fifths=song.fifths[min(song.fifths)] if song.fifths else None,
                title=track.name or path.stem,
            )
        )
    return parts


def _written_lengths(onset: Tensor, stop: Tensor) -> Tensor:
    """Notation programs release a note a little early; it is written up to the onset or 16th that follows."""
    later = torch.cat([onset, onset.new_full((1,), torch.inf)])
    following = later[torch.searchsorted(later, torch.maximum(stop - 0.02, onset + 0.01))]
    end = torch.minimum(following, ((stop - 0.02) * 4).ceil() / 4)
    end = torch.where(following - stop <= 0.12 * (following - onset).nan_to_num(posinf=0), following, end)
    exact = ((stop * 24).round() / 24 - stop).abs() < 1e-6
    return (torch.where(exact & ((stop * 24).round() % 2 == 0), stop, end) - onset).clamp(min=1 / 24)


def _notes(path: AnyPath, song: _Song, tracks: list[_Track], keys: np.ndarray) -> Notes:
    start, stop, pitch, velocity, _ = torch.from_numpy(keys).T.contiguous()
    onset_s, offset_s = song.tempo_map.seconds(torch.stack([start, stop]).double() / song.ticks_per_quarter)
    if offset_s.max() > MAX_SECONDS:
        raise InputError(f"{path}: lasts longer than the limit of {MAX_SECONDS // 3600} hours")
    names = tuple(track.name or f"track {n}" for n, track in enumerate(tracks, 1) for _ in track.keys)
    return Notes(onset_s, offset_s, pitch, velocity=velocity, sound=names if len(tracks) > 1 else None)


def _choose(path: AnyPath, tracks: list[_Track], wanted: str) -> _Track:
    numbers = {str(number): track for number, track in enumerate(tracks, 1)}
    if wanted in numbers:
        return numbers[wanted]
    named = [track for track in tracks if track.name.casefold() == wanted.strip().casefold()]
    if named:
        return _Track(named[0].name, [key for track in named for key in track.keys])
    choices = ", ".join(f"{n} ({track.name or 'no name'}, {len(track.keys)} notes)" for n, track in numbers.items())
    raise InputError(f"{path}: has no track {wanted!r}; choose from {choices}")


def _sustain(keys: list[_Key], song: _Song) -> list[_Key]:
    pedals = {channel: sorted(changes.items()) for channel, changes in song.pedals.items()}
    lifts = {channel: [tick for tick, down in changes if not down] for channel, changes in pedals.items()}
    struck: dict[tuple[int, int], int] = {}
    held = []
    for key in sorted(keys, reverse=True):
        changes, stop = pedals.get(key.channel, []), key.stop
        if (last := bisect_right(changes, (stop, True))) and changes[last - 1][1]:
            lift = bisect_right(lifts[key.channel], stop)
            until = lifts[key.channel][lift] if lift < len(lifts[key.channel]) else song.end
            stop = max(stop, min(until, struck.get((key.channel, key.pitch), until)))
        struck[key.channel, key.pitch] = key.start
        held.append(key._replace(stop=stop))
    return held


def _parse(path: Path) -> _Song:
    division, chunks = _split(path, read_bytes(path, MAX_BYTES))
    # A negative division counts film frames and their parts, and no tempo applies: half a second serves as a quarter.
    frames = {29: 29.97}.get(-(division >> 8), -(division >> 8))
    song = _Song(division if division > 0 else frames * (division & 0xFF) / 2)
    if song.ticks_per_quarter <= 0:
        raise InputError(f"{path}: the MIDI file is damaged (its header gives no time unit)")
    for chunk in chunks:
        data = struct.pack(">4sIHHH4sI", b"MThd", 6, 0, 1, 480, b"MTrk", len(chunk)) + _FRAGILE.sub(b"\xff\x7f", chunk)
        try:
            messages = mido.MidiFile(file=io.BytesIO(data), clip=True).tracks[0]
        except (OSError, EOFError, ValueError, LookupError, mido.KeySignatureError) as error:
            cause = "a track ends early" if isinstance(error, EOFError) else one_line(error)
            raise InputError(f"{path}: the MIDI file is damaged ({cause})") from error
        song.tracks.append(_play(messages, song))
    if song.end >= 2**52:
        raise InputError(f"{path}: lasts longer than the limit of {MAX_SECONDS // 3600} hours")
    if division < 0:
        song.tempos = {0: 500_000}
    has_drums = any(track.keys for track in song.tracks)
    pitched = (_Track(one.name, [key for key in one.keys if key.channel != DRUM_CHANNEL]) for one in song.tracks)
    song.tracks = [track for track in pitched if track.keys]
    if not song.tracks:
        raise InputError(f"{path}: holds {'only drums (channel 10)' if has_drums else 'no notes'}")
    keys = song.tracks[0].keys
    if len(song.tracks) == 1 and len(channels := sorted({key.channel for key in keys})) > 1:
        song.tracks = [_Track(f"channel {c + 1}", [key for key in keys if key.channel == c]) for c in channels]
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


def _play(messages: mido.MidiTrack, song: _Song) -> _Track:
    """Pair one track's presses with their releases, and add its other events to `song`."""
    track, tick = _Track(), 0
    down: dict[tuple[int, int], deque[_Key]] = defaultdict(deque)
    for message in messages:
        tick += message.time
        if message.type == "note_on" and message.velocity > 0:
            down[message.channel, message.note].append(
                _Key(tick, tick, message.note, message.velocity, message.channel)
            )
        elif message.type in ("note_on", "note_off"):
            if waiting := down[message.channel, message.note]:
                track.keys.append(waiting.popleft()._replace(stop=tick))
        elif message.type == "control_change" and message.control == 64:
            song.pedals[message.channel][tick] = message.value >= 64
        elif message.type == "set_tempo" and message.tempo > 0:
            song.tempos[tick] = message.tempo
        elif message.type == "time_signature":
            song.meters[tick] = (message.numerator, message.denominator)
        elif message.type == "key_signature":
            key = message.key
            song.fifths[tick] = _KEYS.index(key[0]) - 1 + 7 * (key.count("#") - key.count("b")) - 3 * key.count("m")
        elif message.type == "track_name" and not track.name:
            track.name = " ".join(decode(message.name.encode("latin-1").rstrip(b"\0")).split())
    song.end = max(song.end, tick)
    for waiting in down.values():
        # A key that is never released sounds until it is struck again, or to the end of the track.
        stops = [*(key.start for key in waiting), tick][1:]
        track.keys += [key._replace(stop=stop) for key, stop in zip(waiting, stops, strict=False)]
    return track
