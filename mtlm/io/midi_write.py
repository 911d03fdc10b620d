"""Transcriptions as type 1 MIDI files."""

import io
import math

import mido

from mtlm.io.midi_read import DRUM_CHANNEL
from mtlm.music import UNPITCHED, Meter, Transcription

TICKS = 960
_CHANNELS = [channel for channel in range(16) if channel != DRUM_CHANNEL]


def midi_bytes(transcription: Transcription) -> bytes:
    """The file's content."""
    notes, meter = transcription.notes, transcription.meter or Meter(4, 4)
    scored = notes.score_onset_q is not None and notes.score_duration_q is not None
    tempo = transcription.tempo or 120
    spans = [
        (n.score_onset_q, n.score_onset_q + n.score_duration_q)
        if scored
        else (n.onset_s * tempo / 60, n.offset_s * tempo / 60)
        for n in notes
    ]
    shift = max(0, math.ceil(-min((s for s, _ in spans), default=0) / meter.bar_q)) * meter.bar_q
    events = []
    for note, (start, stop) in zip(notes, spans, strict=True):
        on = round((start + shift) * TICKS)
        channel, pitch = (DRUM_CHANNEL, 38) if note.pitch == UNPITCHED else (0, note.pitch)
        events.append((on, 1, mido.Message("note_on", channel=channel, note=pitch, velocity=note.velocity or 80)))
        events.append(
            (max(on + 1, round((stop + shift) * TICKS)), 0, mido.Message("note_off", channel=channel, note=pitch))
        )
    track = mido.MidiTrack(
        [
            mido.MetaMessage("set_tempo", tempo=round(6e7 / tempo)),
            mido.MetaMessage("time_signature", numerator=meter.numerator, denominator=meter.denominator),
        ]
    )
    now = 0
    for tick, _, message in sorted(events, key=lambda event: event[:2]):
        track.append(message.copy(time=tick - now))
        now = tick
    data = io.BytesIO()
    mido.MidiFile(ticks_per_beat=TICKS, tracks=[track]).save(file=data)
    return data.getvalue()
