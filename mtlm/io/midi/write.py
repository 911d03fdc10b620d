"""Transcriptions as type 1 MIDI files."""

import io
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import mido
import torch

from mtlm.io.bars import COMMON_TIME, Bar, bars_over, keys_over
from mtlm.io.drums import assign_drums
from mtlm.io.grid import find_pulse, with_score_times
from mtlm.io.midi.events import DRUM_CHANNEL
from mtlm.io.ornaments import VELOCITY, play_out
from mtlm.music import UNPITCHED, Meter, Notes, Transcription

TICKS = 960
_SUSTAIN = 64
_CHANNELS = [channel for channel in range(16) if channel != DRUM_CHANNEL]
_MAJOR_KEYS = ("Cb", "Gb", "Db", "Ab", "Eb", "Bb", "F", "C", "G", "D", "A", "E", "B", "F#", "C#")
_HANDS = ("", "Right hand", "Left hand")

_Event = tuple[float, mido.Message | mido.MetaMessage]


class _Timeline(NamedTuple):
    """Notes, tempo changes, bars and key signatures. All times, the notes' too, are quarters from the file's start."""

    notes: Notes
    tempos: dict[float, float]
    bars: list[Bar]
    keys: list[tuple[float, int]]
    pedal: Sequence[float] = ()
    """When the sustain pedal goes down and comes up, in turn."""


def midi_bytes(transcription: Transcription) -> bytes:
    """A conductor track, then one track for each `sound` and staff. Unpitched sounds go to the drum channel."""
    timeline = _performed(transcription) if transcription.notes.score_onset_q is None else _written(transcription)
    notes = list(timeline.notes)
    drums = assign_drums(note.sound for note in notes if note.pitch == UNPITCHED)
    has_hands = any((note.staff or 1) > 1 for note in notes)
    sounds: dict[tuple[str, bool, int], list[tuple[int, int, int, int]]] = defaultdict(list)
    for note in notes:
        is_drum = note.pitch == UNPITCHED
        key, velocity = drums[note.sound].key if is_drum else note.pitch, note.velocity or VELOCITY
        on, off = (max(0, round(time * TICKS)) for time in (note.onset_s, note.offset_s))
        hand = 1 + ((note.staff or 1) > 1) if has_hands and not is_drum else 0
        sounds[note.sound or "", is_drum, hand].append((on, max(on + 1, off), key, min(127, max(1, round(velocity)))))
    tracks = [_track(transcription.title, _conductor(timeline))]
    for number, ((sound, is_drum, hand), presses) in enumerate(sorted(sounds.items())):
        channel = DRUM_CHANNEL if is_drum else _CHANNELS[number % len(_CHANNELS)]
        events = [*_pedal_events(() if is_drum else timeline.pedal, channel), *_note_events(presses, channel)]
        tracks.append(_track(", ".join(filter(None, (sound, _HANDS[hand]))), events))
    data = io.BytesIO()
    mido.MidiFile(ticks_per_beat=TICKS, tracks=tracks).save(file=data)
    return data.getvalue()


def _written(transcription: Transcription) -> _Timeline:
    """The score at its mean tempo, moved by whole bars if it begins before score time 0."""
    scored = with_score_times(transcription)
    start, length = scored.notes.score_onset_q, scored.notes.score_duration_q
    assert start is not None and length is not None and scored.tempo is not None
    start, stop = start.double(), start.double() + length
    bars = bars_over(scored, min(start.tolist(), default=0), max(stop.tolist(), default=0))
    origin = bars[0].start_q
    keys = [(at - origin, fifths) for at, fifths in keys_over(scored, bars)]
    notes = replace(scored.notes, score_onset_q=start - origin)
    bars = [Bar(at - origin, meter) for at, meter in bars]
    return _Timeline(play_out(notes, keys, scored.tempo), {0: scored.tempo}, bars, keys)


def _performed(transcription: Transcription) -> _Timeline:
    """The times in seconds as they are. If they keep strict time, the file's tempo and bar lines follow them."""
    notes, meter = transcription.notes, transcription.meter or COMMON_TIME
    pulse = find_pulse(transcription)
    tempo = _storable(pulse.tempo if pulse else transcription.tempo or 120)
    # With no pedal to hold a note, its key must.
    stop_s = notes.release_s if transcription.pedal and notes.release_s is not None else notes.offset_s
    pedal_s = torch.tensor(transcription.pedal, dtype=torch.float64).flatten()
    start, stop, pedal = (time.double() * tempo / 60 for time in (notes.onset_s, stop_s, pedal_s))
    lead = pulse.downbeat_s * tempo / 60 % meter.bar_q if pulse else 0
    tempos, bars = {0.0: tempo}, [Bar(0, meter)]
    keys = keys_over(replace(transcription, key_changes=()), bars)
    if min(lead, meter.bar_q - lead) >= 0.03:
        # An opening bar of its own, at a tempo that makes it end on the first downbeat, brings the grid into step.
        count = min(64, max(1, round(lead)))
        start, stop, pedal = (time + (count - lead) * (time / lead).clamp(max=1) for time in (start, stop, pedal))
        tempos, bars = {0.0: tempo * count / lead, count: tempo}, [Bar(0, Meter(count, 4)), Bar(count, meter)]
    return _Timeline(replace(notes, onset_s=start, offset_s=stop), tempos, bars, keys, pedal.tolist())


def _storable(tempo: float) -> float:
    """MIDI holds a tempo as microseconds a quarter note, in 24 bits."""
    return 6e7 / min(2**24 - 1, max(1, round(6e7 / tempo)))


def _conductor(timeline: _Timeline) -> Iterable[_Event]:
    for at, fifths in timeline.keys:
        yield at * TICKS, mido.MetaMessage("key_signature", key=_MAJOR_KEYS[7 + fifths])
    for at, tempo in timeline.tempos.items():
        yield at * TICKS, mido.MetaMessage("set_tempo", tempo=round(6e7 / _storable(tempo)))
    for before, (at, meter) in zip([None, *timeline.bars], timeline.bars, strict=False):
        if before is None or before.meter != meter:
            signature = {"numerator": meter.numerator, "denominator": meter.denominator}
            yield (
                at * TICKS,
                mido.MetaMessage("time_signature", clocks_per_click=math.ceil(24 * meter.beat_q), **signature),
            )


def _pedal_events(times: Sequence[float], channel: int) -> Iterable[_Event]:
    for index, time in enumerate(times):
        change = mido.Message("control_change", channel=channel, control=_SUSTAIN, value=0 if index % 2 else 127)
        yield max(0, round(time * TICKS)), change


def _note_events(presses: list[tuple[int, int, int, int]], channel: int) -> Iterable[_Event]:
    """A key cannot be down twice, so a note ends where the next of its pitch starts, which then lasts for both."""
    by_key: dict[int, list[list[int]]] = defaultdict(list)
    for on, off, key, velocity in sorted(presses):
        if earlier := by_key[key]:
            on = max(on, earlier[-1][0] + 1)
            off = max(off, on + 1, earlier[-1][1])
            earlier[-1][1] = min(earlier[-1][1], on)
        earlier.append([on, off, velocity])
    for kind, edge in (("note_off", 1), ("note_on", 0)):  # On one tick, releases come first.
        for key, kept in by_key.items():
            yield from (
                (press[edge], mido.Message(kind, channel=channel, note=key, velocity=press[2])) for press in kept
            )


def _track(name: str, events: Iterable[_Event]) -> mido.MidiTrack:
    # mido writes Latin-1, which passes each byte of the UTF-8 through.
    text = name.encode(errors="replace").decode("latin-1")
    track, now = mido.MidiTrack([mido.MetaMessage("track_name", name=text)] if name else []), 0
    for tick, message in sorted(events, key=lambda event: event[0]):
        message.time, now = round(tick) - now, round(tick)
        track.append(message)
    return track
