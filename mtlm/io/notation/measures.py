"""One bar of one staff as written symbols: values, ties, stems, rests, marks and accidentals."""

from dataclasses import dataclass, field

from mtlm.io.bars import Bar
from mtlm.io.notation.events import Event, Notehead, events_in
from mtlm.io.notation.spans import QUARTER
from mtlm.io.notation.staves import Staff
from mtlm.io.notation.values import Value, join_beams, write_values
from mtlm.music import Mark
from mtlm.music.spelling import Spelling, signature_alter

_AT_THE_END = Mark.FERMATA | Mark.STACCATO  # Of tied values the last takes these, and the first takes the others.


@dataclass
class Symbol:
    """A note, a chord, or with no heads a rest. `accidentals` are the heads that show one."""

    value: Value
    heads: list[Notehead]
    tied_from: bool = False
    tied_on: bool = False
    stem: str | None = None
    accidentals: set[Notehead] = field(default_factory=set)
    marks: int = 0
    graces: list["Symbol"] = field(default_factory=list)
    is_hidden: bool = False


Measure = dict[int, list[Symbol]]
"""The symbols of each voice that sounds in a bar, by its place on the staff."""


def write_bar(staff: Staff, bar: Bar, fifths: int) -> Measure:
    """One bar of a staff, under a key signature."""
    start, stop = round(bar.start_q * QUARTER), round(bar.stop_q * QUARTER)
    sounding = {n: events for n, voice in enumerate(staff.voices) if (events := events_in(voice, start, stop))}
    voices = {n: _write_voice(events, bar, not staff.is_given) for n, events in sounding.items()}
    if len(voices) > 1:
        downwards = [voices[n] for n in sorted(voices, key=lambda n: -_height(n, sounding))]
        for rank, symbols in enumerate(downwards):
            for symbol in symbols:
                for stemmed in (symbol, *symbol.graces):
                    stemmed.stem = "up" if 2 * rank < len(voices) else "down"
        if staff.is_given:
            _hide_rests(downwards, round(bar.meter.beat_q * QUARTER))
    _mark_accidentals([symbol for symbols in voices.values() for symbol in symbols], fifths)
    return voices


def rests_from(tick: int, bar: Bar) -> list[Symbol]:
    """Rests from a tick, on which some voice's values have an edge, to the end of the bar."""
    sounds = ((0, tick, True), (tick, round(bar.meter.bar_q * QUARTER), True))
    return [Symbol(value, []) for value in write_values(bar.meter, sounds, True)[1]]


def _height(number: int, sounding: dict[int, list[Event]]) -> float:
    """By how many semitones a voice lies above the notes that sound with it. If none do, the first voice is on top."""
    gaps = [
        max(event.heads).key - max(other.heads).key
        for event in sounding[number]
        for n, others in sounding.items()
        for other in (events_in(others, event.start, event.stop) if n != number else ())
    ]
    return sum(gaps) / len(gaps) if gaps else 0.1 - number


def _write_voice(events: list[Event], bar: Bar, only_triplets: bool) -> list[Symbol]:
    start, length, now = round(bar.start_q * QUARTER), round(bar.meter.bar_q * QUARTER), 0
    stretches: list[tuple[int, int, Event | None]] = []
    for event in events:
        if event.start - start > now:
            stretches.append((now, event.start - start, None))
        now = min(length, event.stop - start)
        stretches.append((max(0, event.start - start), now, event))
    if now < length:
        stretches.append((now, length, None))
    sounds = tuple((left, right, sound is None) for left, right, sound in stretches)
    return [
        Symbol(value, []) if sound is None else _part_of(sound, value, start)
        for (_, _, sound), values in zip(stretches, write_values(bar.meter, sounds, only_triplets), strict=True)
        for value in values
    ]


def _part_of(event: Event, value: Value, bar_line: int) -> Symbol:
    symbol = Symbol(
        value, sorted(event.heads), bar_line + value.start > event.start, bar_line + value.stop < event.stop
    )
    symbol.marks = event.marks & ((0 if symbol.tied_from else ~_AT_THE_END) | (0 if symbol.tied_on else _AT_THE_END))
    if not symbol.tied_from:
        look = QUARTER // (2 if len(event.graces) == 1 else 4 if len(event.graces) < 4 else 8)
        symbol.graces = [Symbol(Value(0, look), sorted(heads), stem="up") for heads in event.graces]
        join_beams([grace.value for grace in symbol.graces])
    return symbol


def _hide_rests(voices: list[list[Symbol]], beat: int) -> None:
    """Of several voices, given from the top down, the first shows its rests, but for last ones that other notes fill.

    The others show those in tuplets, and the lowest also those that place a note within its beat.
    """
    notes = [symbol.value for symbols in voices for symbol in symbols if symbol.heads]
    notes.sort(key=lambda note: note.start)
    for order, symbols in enumerate(voices):
        following = None
        for symbol in reversed(symbols):
            value = symbol.value
            if symbol.heads:
                following = value.start
            elif order and not value.tuplet:
                places_note = following is not None and following // beat == value.start // beat
                symbol.is_hidden = not (places_note and symbols is voices[-1])
            elif following is None and not value.tuplet:
                reach = value.start
                for note in notes:
                    reach = max(reach, note.stop) if note.start <= reach else reach
                symbol.is_hidden = reach >= value.stop


def _mark_accidentals(symbols: list[Symbol], fifths: int) -> None:
    """An accidental holds for its line until the bar ends. A tie carries one over the bar line for that note alone."""
    in_force: dict[tuple[str, int], int | None] = {}
    timed = [(main.value.start, one is main, one) for main in symbols for one in (*main.graces, main)]
    for _, _, symbol in sorted(timed, key=lambda entry: entry[:2]):
        for head in symbol.heads:
            if not isinstance(head.sign, Spelling):
                continue
            step, alter, octave = head.sign
            if alter == in_force.get((step, octave), signature_alter(step, fifths)):
                continue
            if not symbol.tied_from:
                symbol.accidentals.add(head)
            in_force[step, octave] = None if symbol.tied_from else alter
