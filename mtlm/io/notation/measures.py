"""One bar of one staff as written symbols: values, ties, stems, rests, marks and accidentals.

An `Event` counts ticks from score time 0, and a `Value` from its bar line.
"""

from dataclasses import dataclass, field, replace

from mtlm.io.bars import Bar
from mtlm.io.notation.events import Event, Notehead, Syllable, events_in
from mtlm.io.notation.spans import QUARTER
from mtlm.io.notation.staves import Staff
from mtlm.io.notation.values import Value, join_beams, write_values
from mtlm.music import Mark
from mtlm.music.instruments import DRUMS
from mtlm.music.notes import SHAKES
from mtlm.music.spelling import Spelling, signature_alter

_AT_THE_END = Mark.FERMATA | Mark.STACCATO
"""Of tied values the last takes these marks, and the first takes the others."""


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
    lyric: Syllable | None = None
    tremolo: str | None = None
    """One of "single" for a repeated chord; "start" and "stop" for two in turn, which share the value's time."""


Measure = dict[int, list[Symbol]]
"""The symbols of each voice that sounds in a bar, by its place on the staff."""


def write_bar(staff: Staff, bar: Bar, fifths: int) -> Measure:
    """One bar of a staff, under a key signature of so many `fifths`."""
    start = round(bar.start_q * QUARTER)
    stop = round(bar.stop_q * QUARTER)
    sounding = {n: events for n, voice in enumerate(staff.voices) if (events := events_in(voice, start, stop))}
    voices = {n: _write_voice(events, bar, only_triplets=not staff.is_given) for n, events in sounding.items()}

    if len(voices) > 1:
        from_the_top = [voices[n] for n in sorted(voices, key=lambda n: -_height(n, sounding))]
        _point_stems(from_the_top)
        if staff.is_given:
            _hide_rests(from_the_top, round(bar.meter.beat_q * QUARTER))
    elif staff.is_given and staff.clefs == DRUMS.clefs:
        _point_stems(list(voices.values()))
    _mark_accidentals([symbol for symbols in voices.values() for symbol in symbols], fifths)
    return voices


def rests_from(tick: int, bar: Bar) -> list[Symbol]:
    """Rests from a tick, on which some voice's values have an edge, to the end of the bar."""
    two_rests = ((0, tick, True), (tick, round(bar.meter.bar_q * QUARTER), True))
    _, values = write_values(bar.meter, two_rests, True)
    return [Symbol(value, []) for value in values]


def _height(number: int, sounding: dict[int, list[Event]]) -> float:
    """By how many semitones a voice lies above the notes that sound with it. If none do, the first voice is on top."""
    other_voices = [events for other, events in sounding.items() if other != number]
    gaps = []
    for event in sounding[number]:
        for voice in other_voices:
            gaps += [max(event.heads).key - max(other.heads).key for other in events_in(voice, event.start, event.stop)]
    return sum(gaps) / len(gaps) if gaps else 0.1 - number


def _point_stems(voices: list[list[Symbol]]) -> None:
    """Of several voices, given from the top down, the upper half get stems up and the others stems down."""
    for rank, symbols in enumerate(voices):
        direction = "up" if 2 * rank < len(voices) else "down"
        for symbol in symbols:
            for stemmed in (symbol, *symbol.graces):
                stemmed.stem = direction


def _write_voice(events: list[Event], bar: Bar, only_triplets: bool) -> list[Symbol]:
    """The symbols that fill `bar` in one voice: its `events`, and rests between them."""
    bar_line = round(bar.start_q * QUARTER)
    length = round(bar.meter.bar_q * QUARTER)

    stretches: list[tuple[int, int, Event | None]] = []  # start, stop, and the event or None for a rest
    now = 0
    for event in events:
        start = event.start - bar_line
        if start > now:
            stretches.append((now, start, None))
        now = min(length, event.stop - bar_line)
        stretches.append((max(0, start), now, event))
    if now < length:
        stretches.append((now, length, None))

    sounds = tuple((start, stop, sound is None) for start, stop, sound in stretches)
    symbols = []
    for (_, _, sound), values in zip(stretches, write_values(bar.meter, sounds, only_triplets), strict=True):
        symbols += [Symbol(value, []) if sound is None else _part_of(sound, value, bar_line) for value in values]
    return symbols


def _part_of(event: Event, value: Value, bar_line: int) -> Symbol:
    """The symbol for one of the tied values that write `event`, in the bar that starts at the tick `bar_line`."""
    is_first = bar_line + value.start <= event.start
    is_last = bar_line + value.stop >= event.stop
    allowed_marks = (~_AT_THE_END if is_first else 0) | (_AT_THE_END if is_last else 0)
    # A tremolo is struck again and again, and so is not tied. A note that has a shake cannot be one too.
    is_tremolo = bool(event.marks & Mark.TREMOLO) and not event.marks & SHAKES

    heads = sorted(event.heads)
    if not (is_first and is_last):
        heads = [head._replace(slide_in=head.slide_in * is_first, slide_out=head.slide_out * is_last) for head in heads]
    return Symbol(
        value,
        heads,
        tied_from=not (is_first or is_tremolo),
        tied_on=not (is_last or is_tremolo),
        marks=event.marks & allowed_marks,
        graces=_grace_notes(event.graces) if is_first else [],
        lyric=event.lyric if is_first else None,
        tremolo="single" if is_tremolo else None,
    )


def in_turns(symbol: Symbol) -> list[Symbol]:
    """The two chords of a tremolo that alternates, unless it is too short or in a tuplet; or else `symbol` alone."""
    first = [head for head in symbol.heads if not head.is_second]
    second = [head for head in symbol.heads if head.is_second]
    if not (symbol.tremolo and first and second) or symbol.value.tuplet or symbol.value.flags:
        return [symbol]
    return [
        replace(symbol, heads=first, tremolo="start"),
        replace(symbol, heads=second, tremolo="stop", marks=0, lyric=None),
    ]


def _grace_notes(chords: list[set[Notehead]]) -> list[Symbol]:
    """One grace note is written as an eighth, two or three as beamed sixteenths, and more as 32nds."""
    in_a_quarter = 2 if len(chords) == 1 else 4 if len(chords) < 4 else 8
    graces = [Symbol(Value(0, QUARTER // in_a_quarter), sorted(heads), stem="up") for heads in chords]
    join_beams([grace.value for grace in graces])
    return graces


def _hide_rests(voices: list[list[Symbol]], beat: int) -> None:
    """Hide the rests that only clutter a bar of several voices, given from the top down. `beat` is in ticks.

    Rests in tuplets always show. The top voice hides only the rests after its last note that other voices' notes fill.
    The other voices hide all, except that the lowest shows those that place a note within its beat.
    """
    notes = [symbol.value for symbols in voices for symbol in symbols if symbol.heads]
    notes.sort(key=lambda note: note.start)
    for rank, symbols in enumerate(voices):
        next_onset = None
        for symbol in reversed(symbols):
            value = symbol.value
            if symbol.heads:
                next_onset = value.start
            elif value.tuplet:
                continue
            elif rank > 0:
                places_note = next_onset is not None and next_onset // beat == value.start // beat
                symbol.is_hidden = not (places_note and symbols is voices[-1])
            elif next_onset is None:
                symbol.is_hidden = _is_filled(value, notes)


def _is_filled(rest: Value, notes: list[Value]) -> bool:
    """Whether `notes`, in order of onset, sound throughout `rest`."""
    filled_to = rest.start
    for note in notes:
        if note.start <= filled_to:
            filled_to = max(filled_to, note.stop)
    return filled_to >= rest.stop


def _mark_accidentals(symbols: list[Symbol], fifths: int) -> None:
    """An accidental holds for its line until the bar ends. A tie carries one over the bar line for that note alone."""
    # The alteration of each step and octave. After a tie it is None, so that the next note there shows its own.
    in_force: dict[tuple[str, int], int | None] = {}
    # In order of time, with grace notes before the main notes.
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
