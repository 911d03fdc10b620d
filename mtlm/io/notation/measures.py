"""One bar of one staff as written symbols: values, ties, stems and accidentals."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field

from mtlm.io.notation.staves import Event, Head, Staff, Voice
from mtlm.io.notation.values import QUARTER, Value, write_values
from mtlm.music import Meter
from mtlm.music.spelling import Spelling, signature_alter


@dataclass
class Symbol:
    """A note, a chord, or with no heads a rest. `accidentals` are the heads that show one."""

    value: Value
    heads: list[Head]
    tied_from: bool = False
    tied_on: bool = False
    stem: str | None = None
    accidentals: set[Head] = field(default_factory=set)


def events_in(voice: Voice, start: int, meter: Meter) -> list[Event]:
    """The events that sound in the bar that begins at tick `start`."""
    first = bisect_right(voice, start, key=lambda event: event.stop)
    return voice[first : bisect_left(voice, start + meter.bar_q * QUARTER, key=lambda event: event.start)]


def write_bar(staff: Staff, start: int, meter: Meter, fifths: int) -> dict[int, list[Symbol]]:
    """The symbols of each voice, by its place on the staff, that sounds in the bar that begins at tick `start`."""
    sounding = {n: events for n, voice in enumerate(staff.voices) if (events := events_in(voice, start, meter))}
    voices = {n: _write_voice(events, start, meter) for n, events in sounding.items()}
    if len(voices) > 1:
        height = {n: sum(max(event.heads).key for event in events) / len(events) for n, events in sounding.items()}
        for rank, n in enumerate(sorted(voices, key=lambda n: -height[n])):
            for symbol in voices[n]:
                symbol.stem = "up" if 2 * rank < len(voices) else "down"
    _mark_accidentals([symbol for symbols in voices.values() for symbol in symbols], fifths)
    return voices


def _write_voice(events: list[Event], start: int, meter: Meter) -> list[Symbol]:
    length, now = round(meter.bar_q * QUARTER), 0
    stretches: list[tuple[int, int, Event | None]] = []
    for event in events:
        if event.start - start > now:
            stretches.append((now, event.start - start, None))
        now = min(length, event.stop - start)
        stretches.append((max(0, event.start - start), now, event))
    if now < length:
        stretches.append((now, length, None))
    written = write_values(meter, tuple((left, right, sound is None) for left, right, sound in stretches))
    return [
        Symbol(value, [])
        if sound is None
        else Symbol(value, sorted(sound.heads), start + value.start > sound.start, start + value.stop < sound.stop)
        for (_, _, sound), values in zip(stretches, written, strict=True)
        for value in values
    ]


def _mark_accidentals(symbols: list[Symbol], fifths: int) -> None:
    """An accidental holds for its line until the bar ends. A tie carries one over the bar line for that note alone."""
    in_force: dict[tuple[str, int], int | None] = {}
    for symbol in sorted(symbols, key=lambda symbol: symbol.value.start):
        for head in symbol.heads:
            if not isinstance(head.sign, Spelling):
                continue
            step, alter, octave = head.sign
            if alter == in_force.get((step, octave), signature_alter(step, fifths)):
                continue
            if not symbol.tied_from:
                symbol.accidentals.add(head)
            in_force[step, octave] = None if symbol.tied_from else alter
