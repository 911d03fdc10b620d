"""How long a MIDI file's notes sound, under its sustain and sostenuto pedals. Times are in ticks."""

from bisect import bisect_left, bisect_right
from collections import Counter

from mtlm.io.midi.events import SOSTENUTO, SUSTAIN, MidiSong, Press

Span = tuple[int, int]
"""A pedal is pressed at the first tick, and lifted at the second."""


def sustain_spans(song: MidiSong) -> list[Span]:
    """The sustain pedal of the channel that has the most notes, among those on which it is ever pressed."""
    notes = Counter(key.channel for track in song.tracks for key in track.keys)
    spans = {channel: _spans(song, channel, pedal) for channel, pedal in song.pedals if pedal == SUSTAIN}
    pedalled = [channel for channel in spans if spans[channel]]
    return spans[max(pedalled, key=notes.__getitem__)] if pedalled else []


def sounding(keys: list[Press], song: MidiSong) -> list[Press]:
    """The `keys`, latest first, each stopping when its sound does."""
    channels = {key.channel for key in keys}
    sustain = {channel: _spans(song, channel, SUSTAIN) for channel in channels}
    sostenuto = {channel: _spans(song, channel, SOSTENUTO) for channel in channels}
    mutes = {channel: sorted(song.mutes.get(channel, [])) for channel in channels}

    next_strike: dict[tuple[int, int], int] = {}
    held = []
    for key in sorted(keys, reverse=True):
        # The sostenuto pedal holds only the keys that were down when it was pressed.
        stop = key.stop
        if (span := _span_at(sostenuto[key.channel], stop)) and key.start <= span[0] < stop:
            stop = span[1]
        if span := _span_at(sustain[key.channel], stop):
            stop = span[1]

        # Striking the key again ends what the pedals added, and "all sound off" ends everything.
        stop = max(key.stop, min(stop, next_strike.get((key.channel, key.pitch), stop)))
        own_mutes = mutes[key.channel]
        if (mute := bisect_right(own_mutes, key.start)) < len(own_mutes):
            stop = min(stop, own_mutes[mute])

        next_strike[key.channel, key.pitch] = key.start
        held.append(key._replace(stop=stop))
    return held


def _spans(song: MidiSong, channel: int, pedal: int) -> list[Span]:
    """When this pedal is down. Events of one tick count in the file's order, so a lift may take no time."""
    ticks: list[int] = []
    events = sorted(song.pedals.get((channel, pedal), []), key=lambda event: event[0])
    for tick, down in [*events, (song.end, False)]:
        is_down = len(ticks) % 2 == 1
        if down != is_down:
            ticks.append(tick)
    return [(start, stop) for start, stop in zip(ticks[::2], ticks[1::2], strict=True) if start < stop]


def _span_at(spans: list[Span], tick: int) -> Span | None:
    """The first span that holds `tick`, ends included: a key released as the pedal changes is damped with the rest."""
    index = bisect_left(spans, tick, key=lambda span: span[1])
    return spans[index] if index < len(spans) and spans[index][0] <= tick else None
