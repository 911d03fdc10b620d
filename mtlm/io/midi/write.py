"""Transcriptions as type 1 MIDI files: the score if there is one, and else the times as played."""

import io
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import mido
import torch

from mtlm.io.bars import COMMON_TIME, Bar, bars_of, keys_over
from mtlm.io.drums import assign_drums
from mtlm.io.grid import find_pulse, with_score_times
from mtlm.io.midi.events import DRUM_CHANNEL, SUSTAIN
from mtlm.io.midi.sync import synchronised
from mtlm.io.ornaments import VELOCITY, play_out
from mtlm.music import UNPITCHED, Meter, Note, Notes, Transcription
from mtlm.music.instruments import ScoreInstrument

TICKS = 960  # in a quarter note
_MIN_LEAD_Q = 0.03  # A downbeat this near the start needs no opening bar; set by hand.
_CHANNELS = [channel for channel in range(16) if channel != DRUM_CHANNEL]
_MAJOR_KEYS = ("Cb", "Gb", "Db", "Ab", "Eb", "Bb", "F", "C", "G", "D", "A", "E", "B", "F#", "C#")
_HANDS = ("", "Right hand", "Left hand")

_Event = tuple[float, mido.Message | mido.MetaMessage]
"""A message and its tick."""


class _Press(NamedTuple):
    """A key that is down from tick `on` to tick `off`."""

    on: int
    off: int
    key: int
    velocity: int


class _Timeline(NamedTuple):
    """Notes, tempo changes, bars and key signatures. All times, the notes' too, are quarters from the file's start."""

    notes: Notes
    tempos: dict[float, float]
    bars: list[Bar]
    keys: list[tuple[float, int]]
    pedal: Sequence[float] = ()
    """When the sustain pedal goes down and comes up, in turn."""


class _TrackKey(NamedTuple):
    """What the notes of one track share. `hand` is an index into `_HANDS`."""

    part: int
    name: str
    is_drum: bool
    hand: int


def midi_bytes(transcription: Transcription, sync: bool = False) -> bytes:
    """A conductor track, then one track for each staff of each part, or with no parts of each `sound`.

    Unpitched sounds go to the drum channel. With `sync`, a score plays along with its performance. Notes with no score
    times always do.
    """
    is_score = transcription.notes.score_onset_q is not None
    timeline = _written(transcription, sync) if is_score else _performed(transcription)
    parts = transcription.parts
    by_track = dict(sorted(_notes_by_track(timeline.notes, parts).items()))
    programs = [parts[key.part].program if parts else 0 for key in by_track]
    drums = assign_drums(note.sound for key, notes in by_track.items() if key.is_drum for note in notes)

    tracks = [_track(transcription.title, _conductor(timeline))]
    for (key, notes), program, (port, channel) in zip(by_track.items(), programs, channels_for(programs), strict=True):
        events: list[_Event] = [(0, mido.MetaMessage("midi_port", port=port))] if port else []
        if key.is_drum:
            events += _note_events([_press(note, drums[note.sound].key) for note in notes], DRUM_CHANNEL)
        else:
            events += [(0, mido.Message("program_change", channel=channel, program=program))] if parts else []
            events += _lyric_events(notes)
            events += _pedal_events(timeline.pedal, channel)
            events += _note_events([_press(note, note.pitch) for note in notes], channel)
        tracks.append(_track(", ".join(filter(None, (key.name, _HANDS[key.hand]))), events))

    data = io.BytesIO()
    mido.MidiFile(ticks_per_beat=TICKS, tracks=tracks).save(file=data)
    return data.getvalue()


def channels_for(programs: list[int]) -> list[tuple[int, int]]:
    """A port and a channel for each track, from 0.

    Where the channels are too few, the tracks that have one program share theirs. Only then are more ports used, since
    some players know only one.
    """
    distinct = list(dict.fromkeys(programs))
    shares = len(programs) > len(_CHANNELS) and len(distinct) > 1
    numbers = [distinct.index(program) for program in programs] if shares else range(len(programs))
    if len(distinct) <= len(_CHANNELS):
        return [(0, _CHANNELS[number % len(_CHANNELS)]) for number in numbers]
    return [(number // len(_CHANNELS), _CHANNELS[number % len(_CHANNELS)]) for number in numbers]


def _notes_by_track(notes: Notes, parts: tuple[ScoreInstrument, ...]) -> dict[_TrackKey, list[Note]]:
    """A timeline's notes in their tracks."""
    rows = list(notes)
    with_hands = {note.part for note in rows if (note.staff or 1) > 1}

    tracks = defaultdict(list)
    for note in rows:
        is_drum = note.pitch == UNPITCHED
        part = (note.part or 0) if len(parts) > 1 else 0
        is_in_part = bool(parts) and parts[part].is_percussion == is_drum
        name = parts[part].name if is_in_part else note.sound or ""
        hand = 0
        if note.part in with_hands and not is_drum:
            hand = 2 if (note.staff or 1) > 1 else 1
        tracks[_TrackKey(part, name, is_drum, hand)].append(note)
    return tracks


def _press(note: Note, key: int) -> _Press:
    on = _tick(note.onset_s)
    velocity = min(127, max(1, round(note.velocity or VELOCITY)))
    return _Press(on, max(on + 1, _tick(note.offset_s)), key, velocity)


def _tick(time_q: float) -> int:
    return max(0, round(time_q * TICKS))


def _written(transcription: Transcription, sync: bool) -> _Timeline:
    """The score under its tempo marks, or for `sync` under its performance's tempo map, after a lead-in."""
    scored = with_score_times(transcription)
    onset_q = scored.notes.score_onset_q
    assert onset_q is not None and scored.tempo is not None
    bars = bars_of(scored)
    keys = keys_over(scored, bars)
    if sync and len(onset_q):
        bars, tempos = synchronised(scored, bars)
    else:
        tempos = dict(scored.tempo_marks) or {0.0: scored.tempo}

    # The file starts with its first bar, and so do the first key and the first tempo.
    presses = play_out(scored, bars)
    origin_q = bars[0].start_q
    bars = [Bar(time_q - origin_q, meter) for time_q, meter in bars]
    keys = [(max(0, time_q - origin_q) if index else 0, fifths) for index, (time_q, fifths) in enumerate(keys)]
    tempos = {time_q - origin_q if index else 0: tempo for index, (time_q, tempo) in enumerate(tempos.items())}
    return _Timeline(presses, tempos, bars, keys)


def _performed(transcription: Transcription) -> _Timeline:
    """The times in seconds as they are. If they keep strict time, the file's tempo and bar lines follow them."""
    notes = transcription.notes
    meter = transcription.meter or COMMON_TIME
    pulse = find_pulse(transcription)
    tempo = _storable(pulse.tempo if pulse else transcription.tempo or 120)
    tempos = {0.0: tempo}
    bars = [Bar(0, meter)]
    keys = keys_over(replace(transcription, key_changes=()), bars)

    # With no pedal to hold a note, its key must.
    stop_s = notes.release_s if transcription.pedal and notes.release_s is not None else notes.offset_s
    pedal_s = torch.tensor(transcription.pedal, dtype=torch.float64).flatten()
    times_q = [time_s.double() * tempo / 60 for time_s in (notes.onset_s, stop_s, pedal_s)]

    lead_q = pulse.downbeat_s * tempo / 60 % meter.bar_q if pulse else 0
    if min(lead_q, meter.bar_q - lead_q) >= _MIN_LEAD_Q:
        # An opening bar of its own, at a tempo that makes it end on the first downbeat, brings the grid into step.
        beats = min(64, max(1, round(lead_q)))
        times_q = [time_q + (beats - lead_q) * (time_q / lead_q).clamp(max=1) for time_q in times_q]
        tempos = {0.0: tempo * beats / lead_q, beats: tempo}
        bars = [Bar(0, Meter(beats, 4)), Bar(beats, meter)]

    start_q, stop_q, pedal_q = times_q
    return _Timeline(replace(notes, onset_s=start_q, offset_s=stop_q), tempos, bars, keys, pedal_q.tolist())


def _storable(tempo: float) -> float:
    """MIDI holds a tempo as microseconds a quarter note, in 24 bits."""
    return 6e7 / min(2**24 - 1, max(1, round(6e7 / tempo)))


def _conductor(timeline: _Timeline) -> Iterable[_Event]:
    """The key signatures, tempos and time signatures."""
    for time_q, fifths in timeline.keys:
        yield time_q * TICKS, mido.MetaMessage("key_signature", key=_MAJOR_KEYS[7 + fifths])
    for time_q, tempo in timeline.tempos.items():
        yield time_q * TICKS, mido.MetaMessage("set_tempo", tempo=round(6e7 / _storable(tempo)))

    previous = None
    for time_q, meter in timeline.bars:
        if meter != previous:
            signature = mido.MetaMessage(
                "time_signature",
                numerator=meter.numerator,
                denominator=meter.denominator,
                clocks_per_click=math.ceil(24 * meter.beat_q),
            )
            yield time_q * TICKS, signature
        previous = meter


def _lyric_events(notes: list[Note]) -> Iterable[_Event]:
    """Each syllable at the first press of its note. A word ends in a space, and its other syllables in a hyphen."""
    first_presses = {(note.score_onset_q, note.lyric): note for note in reversed(notes) if note.lyric}
    for note in first_presses.values() if notes[0].score_onset_q is not None else notes:
        if note.lyric:
            text = note.lyric if note.lyric.endswith("-") else f"{note.lyric} "
            yield _tick(note.onset_s), mido.MetaMessage("lyrics", text=_as_utf8(text))


def _as_utf8(text: str) -> str:
    """mido writes Latin-1, which passes each byte of the UTF-8 through."""
    return text.encode(errors="replace").decode("latin-1")


def _pedal_events(times_q: Sequence[float], channel: int) -> Iterable[_Event]:
    """The sustain pedal going down and coming up, in turn."""
    for index, time_q in enumerate(times_q):
        change = mido.Message("control_change", channel=channel, control=SUSTAIN, value=0 if index % 2 else 127)
        yield _tick(time_q), change


def _note_events(presses: list[_Press], channel: int) -> Iterable[_Event]:
    """A key cannot be down twice, so a note ends where the next of its pitch starts, which then lasts for both."""
    by_key: dict[int, list[_Press]] = defaultdict(list)
    for on, off, key, velocity in sorted(presses):
        earlier = by_key[key]
        if earlier:
            last = earlier[-1]
            on = max(on, last.on + 1)
            off = max(off, on + 1, last.off)
            earlier[-1] = last._replace(off=min(last.off, on))
        earlier.append(_Press(on, off, key, velocity))

    # On one tick, releases come first.
    kept = [press for same_key in by_key.values() for press in same_key]
    for press in kept:
        yield press.off, mido.Message("note_off", channel=channel, note=press.key, velocity=press.velocity)
    for press in kept:
        yield press.on, mido.Message("note_on", channel=channel, note=press.key, velocity=press.velocity)


def _track(name: str, events: Iterable[_Event]) -> mido.MidiTrack:
    """The events in order of time, each with the ticks since the one before. Those of one tick keep their order."""
    track = mido.MidiTrack()
    if name:
        track.append(mido.MetaMessage("track_name", name=_as_utf8(name)))

    now = 0
    for tick, message in sorted(events, key=lambda event: event[0]):
        message.time = round(tick) - now
        now = round(tick)
        track.append(message)
    return track
