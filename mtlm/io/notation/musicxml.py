"""Transcriptions as MusicXML 3.1.

`arrange` puts the notes in parts, on staves and into voices, `write_bar` turns each bar into written symbols, and
`plan_registers` chooses the clefs. This module joins their results into a document. Times are ticks, `QUARTER` to a
quarter note.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar
from xml.etree.ElementTree import Element, indent, tostring

from mtlm.io.bars import Bar, bars_over, key_at, keys_over
from mtlm.io.drums import DRUMS
from mtlm.io.files import MAX_QUARTERS
from mtlm.io.grid import with_score_times
from mtlm.io.midi.events import DRUM_CHANNEL
from mtlm.io.midi.write import channels_for
from mtlm.io.notation.clefs import Register, plan_registers
from mtlm.io.notation.elements import (
    add,
    add_bar_rest,
    add_clef,
    add_octave_sign,
    add_rehearsal_mark,
    add_symbol,
    add_tempo,
    add_transposition,
    plain,
)
from mtlm.io.notation.harmony import add_harmony, chord_changes
from mtlm.io.notation.measures import Measure, Symbol, rests_from, write_bar
from mtlm.io.notation.spans import QUARTER
from mtlm.io.notation.staves import Staff, WrittenPart, arrange
from mtlm.music import Transcription
from mtlm.music.voices import MAX_VOICES

_PROLOG = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<!DOCTYPE score-partwise PUBLIC "-//Recordare//DTD MusicXML 3.1 Partwise//EN"'
    ' "http://www.musicxml.org/dtds/partwise.dtd">\n'
)

T = TypeVar("T")


@dataclass
class _Score:
    """What the parts share. `fifths` has each bar's key, and the score starts at tick `pick_up` of the first.

    `tempos`, `chords` and `sections` have each bar's metronome marks, chord labels and rehearsal marks, by their ticks
    from where it is written.
    """

    bars: list[Bar]
    fifths: list[int]
    tempos: list[dict[int, float]]
    swing: bool
    pick_up: int
    chords: list[dict[int, str]]
    sections: list[dict[int, str]]
    is_one_staff: bool
    bare_long_rests: bool


class _StaffBar(NamedTuple):
    """A bar of one staff with its registers by tick, and those in force before and after it."""

    voices: Measure
    registers: dict[int, Register]
    before: Register | None
    after: Register | None


def musicxml_text(transcription: Transcription, *, bare_long_rests: bool = False) -> str:
    """The whole document. Notes with no score times are first put on a grid.

    With `bare_long_rests`, a bar that has a tempo, a chord symbol or a rehearsal mark starts no multi-bar rest.
    """
    scored = with_score_times(transcription)
    onset_q = scored.notes.score_onset_q
    length_q = scored.notes.score_duration_q
    assert scored.tempo is not None and onset_q is not None and length_q is not None

    # Rounding may move a note a little, so the notes are laid in more bars than they turn out to need.
    first_q = min(onset_q.tolist(), default=0)
    chords = chord_changes(scored)
    last_q = max([0, *(onset_q + length_q.clamp(min=0)).tolist(), *chords])
    bars = bars_over(scored, first_q, max(last_q, min(last_q + 2, MAX_QUARTERS)))
    keys = keys_over(scored, bars)
    parts = arrange(scored, keys, bars, simplify=transcription.notes.score_onset_q is None)

    bars = _bars_in_use(parts, bars, max(chords, default=-math.inf))
    fifths = [key_at(keys, bar.start_q) for bar in bars]
    pick_up = _pick_up(parts, bars)
    (_, opening), *later = sorted(scored.tempo_marks) or [(0, scored.tempo)]
    tempos = _by_bar([(bars[0].start_q, opening), *later], bars, pick_up)
    is_one_staff = sum(len(part.staves) for part in parts) == 1
    symbols = _by_bar(chords.items(), bars, pick_up)
    sections = _by_bar(scored.rehearsal_marks, bars, pick_up)
    score = _Score(bars, fifths, tempos, scored.swing, pick_up, symbols, sections, is_one_staff, bare_long_rests)

    root = Element("score-partwise", version="3.1")
    if title := plain(scored.title):
        add(add(root, "work"), "work-title", title)
    add(add(add(root, "identification"), "encoding"), "software", "mtlm")
    _list_parts(add(root, "part-list"), parts)
    for number, part in enumerate(parts, 1):
        _write_part(add(root, "part", id=f"P{number}"), part, score, is_top=number == 1)
    _reduce_ticks(root)
    indent(root)
    return f"{_PROLOG}{tostring(root, encoding='unicode')}\n"


def _bars_in_use(parts: list[WrittenPart], bars: list[Bar], last_chord_q: float) -> list[Bar]:
    """The bars from score time 0, or from a note before that, to the last note or chord symbol."""
    voices = [voice for part in parts for staff in part.staves for voice in staff.voices if voice]
    start = min((voice[0].start for voice in voices), default=0)
    stop = max(max((voice[-1].stop for voice in voices), default=1), last_chord_q * QUARTER + 1)
    return [bar for bar in bars if bar.stop_q * QUARTER > min(0, start) and bar.start_q * QUARTER < stop]


def _by_bar(signs: Iterable[tuple[float, T]], bars: list[Bar], pick_up: int) -> list[dict[int, T]]:
    """Each bar's `signs` (score time, sign) by tick, on their nearest 32nds. An early one is moved to the start."""
    by_bar: list[dict[int, T]] = [{} for _ in bars]
    for time_q, sign in signs:
        time_q = round(8 * time_q) / 8
        index = bisect_right(bars, time_q, key=lambda bar: bar.stop_q)
        if index < len(bars):
            tick = round((time_q - bars[index].start_q) * QUARTER) - (pick_up if index == 0 else 0)
            by_bar[index][max(0, tick)] = sign
    return by_bar


def _reduce_ticks(root: Element) -> None:
    """Count time in 48ths of a quarter note, or in the least multiple that the tuplets need."""
    times = [element for tag in ("divisions", "duration", "offset") for element in root.iter(tag)]
    unit = math.gcd(QUARTER // 48, *(int(element.text or 0) for element in times))
    for element in times:
        element.text = str(int(element.text or 0) // unit)


def _pick_up(parts: list[WrittenPart], bars: list[Bar]) -> int:
    """How many ticks of the first bar to leave out: the rests that every voice opens with, if they fill half of it."""
    staves = [staff for part in parts for staff in part.staves]
    voices = [voice for staff in staves for voice in write_bar(staff, bars[0], 0).values()]
    if len(bars) == 1 or not voices:
        return 0

    first_note = min(symbol.value.start for voice in voices for symbol in voice if symbol.heads)
    shared_cuts = set.intersection(*(_possible_cuts(voice) for voice in voices))
    cut = max(tick for tick in shared_cuts if tick <= first_note)
    fills_half = 2 * cut >= bars[0].meter.bar_q * QUARTER
    return cut if fills_half or bars[0].start_q < 0 else 0


def _possible_cuts(voice: list[Symbol]) -> set[int]:
    """The ticks at which a symbol starts, except within a tuplet."""
    values = [symbol.value for symbol in voice]
    return {value.start for value in values if not value.tuplet or value.tuplet.start == value.start}


def _list_parts(listing: Element, parts: list[WrittenPart]) -> None:
    """An entry for each part. An ensemble of single staves has a bracket."""
    is_bracketed = len(parts) > 1 and all(part.is_named and len(part.staves) == 1 for part in parts)
    if is_bracketed:
        add(add(listing, "part-group", type="start"), "group-symbol", "bracket")
    channels = channels_for([part.instrument.program for part in parts])
    for number, (part, (port, channel)) in enumerate(zip(parts, channels, strict=True), 1):
        entry = add(listing, "score-part", id=f"P{number}")
        add(entry, "part-name", plain(part.instrument.name), **({} if part.is_named else {"print_object": "no"}))
        if part.is_named and len(parts) > 1:
            add(entry, "part-abbreviation", plain(part.instrument.short))
        if part.instrument.is_percussion:
            _describe_drums(entry, part.staves[0])
        else:
            _describe_instrument(entry, part, f"P{number}-I1", port, channel)
    if is_bracketed:
        add(listing, "part-group", type="stop")


def _describe_instrument(entry: Element, part: WrittenPart, name: str, port: int, channel: int) -> None:
    """The part's instrument, without which MuseScore reports an error, and its program. MusicXML counts from 1."""
    instrument_name = plain(part.instrument.name) if part.is_named else "Piano"
    add(add(entry, "score-instrument", id=name), "instrument-name", instrument_name)
    if port:
        add(entry, "midi-device", id=name, port=str(port + 1))
    if part.is_named:
        midi = add(entry, "midi-instrument", id=name)
        add(midi, "midi-channel", channel + 1)
        add(midi, "midi-program", part.instrument.program + 1)


def _describe_drums(entry: Element, staff: Staff) -> None:
    """The name and the MIDI key of each drum that is played."""
    chords = [chord for voice in staff.voices for event in voice for chord in (event.heads, *event.graces)]
    keys = sorted({head.key for chord in chords for head in chord})
    for key in keys:
        add(add(entry, "score-instrument", id=f"drum{key}"), "instrument-name", DRUMS[key].name)
    for key in keys:
        midi = add(entry, "midi-instrument", id=f"drum{key}")
        add(midi, "midi-channel", DRUM_CHANNEL + 1)
        add(midi, "midi-unpitched", key + 1)


def _lay_out(staff: Staff, score: _Score) -> list[_StaffBar]:
    """Each bar of one staff, with its symbols and registers."""
    measures = [write_bar(staff, bar, fifths) for bar, fifths in zip(score.bars, score.fifths, strict=True)]
    if score.pick_up and not measures[0]:
        measures[0] = {0: rests_from(score.pick_up, score.bars[0])}

    plan = plan_registers(staff, measures, score.bars)
    before = [None, *(registers[max(registers)] for registers in plan[:-1])]
    after = [*(registers[0] for registers in plan[1:]), None]
    return [_StaffBar(*fields) for fields in zip(measures, plan, before, after, strict=True)]


def _write_part(element: Element, part: WrittenPart, score: _Score, is_top: bool) -> None:
    """A `<measure>` for each bar. The top part also has the tempo, the chord symbols and the rehearsal marks."""
    instrument = part.instrument
    fifths = [0 if instrument.is_percussion else instrument.written_key(concert) for concert in score.fifths]
    score = replace(score, fifths=fifths)
    laid_out = [_lay_out(staff, score) for staff in part.staves]  # [staves][bars]
    long_rests = _long_rests(laid_out[0], score) if score.is_one_staff else {}

    first_number = 0 if score.pick_up else 1
    for index, staff_bars in enumerate(zip(*laid_out, strict=True)):
        meter = score.bars[index].meter
        length = round(meter.bar_q * QUARTER)
        skip = score.pick_up if index == 0 else 0

        measure = add(element, "measure", number=str(first_number + index))
        if skip:
            measure.set("implicit", "yes")
        _write_attributes(measure, score, index, staff_bars)
        if index == 0 and instrument.transposition:
            add_transposition(measure, instrument.transposition)
        if index in long_rests:
            attributes = measure[0] if len(measure) else add(measure, "attributes")
            add(add(attributes, "measure-style"), "multiple-rest", long_rests[index])
        for name in score.sections[index].values() if is_top else ():
            add_rehearsal_mark(measure, name)
        for tick, tempo in score.tempos[index].items() if is_top else ():
            add_tempo(measure, tempo, meter, score.swing and index == tick == 0, tick)
        for tick, label in score.chords[index].items() if is_top else ():
            add_harmony(measure, label, fifths[index], -instrument.transposition, tick)

        for number, bar in enumerate(staff_bars, 1):
            _write_staff(measure, bar, number, skip, length)

        # A final bar line, or a double one before a new key.
        is_last = index + 1 == len(score.bars)
        if is_last or score.fifths[index + 1] != score.fifths[index]:
            add(add(measure, "barline", location="right"), "bar-style", "light-heavy" if is_last else "light-light")


def _long_rests(staff_bars: list[_StaffBar], score: _Score) -> dict[int, int]:
    """The multi-bar rests of a staff, as their numbers of bars by their first bars' indices.

    Only the start of such a rest may have a signature, a clef, a tempo, a chord symbol or a rehearsal mark.
    """
    counts: dict[int, int] = {}
    first = None
    for index, bar in enumerate(staff_bars):
        signs = [*score.tempos[index], *score.chords[index], *score.sections[index]]  # their ticks
        if bar.voices or any(signs) or (signs and score.bare_long_rests):
            first = None
            continue
        if first is not None:
            is_new_signature = (score.fifths[index], score.bars[index].meter) != (
                score.fifths[first],
                score.bars[first].meter,
            )
            first = None if signs or is_new_signature or bar.before != bar.registers[0] else first
        first = index if first is None else first
        counts[first] = counts.get(first, 0) + 1
    return {index: count for index, count in counts.items() if count > 1}


def _write_attributes(measure: Element, score: _Score, index: int, staff_bars: tuple[_StaffBar, ...]) -> None:
    """What changes at the start of the bar `index`: the key, the metre and the clefs."""
    attributes = Element("attributes")
    meter = score.bars[index].meter
    is_first = index == 0

    if is_first:
        add(attributes, "divisions", QUARTER)
    if is_first or score.fifths[index] != score.fifths[index - 1]:
        add(add(attributes, "key"), "fifths", score.fifths[index])
    if is_first or meter != score.bars[index - 1].meter:
        time = add(attributes, "time")
        add(time, "beats", meter.numerator)
        add(time, "beat-type", meter.denominator)
    if is_first:
        add(attributes, "staves", len(staff_bars))
    for number, bar in enumerate(staff_bars, 1):
        if bar.before is None or bar.before.clef != bar.registers[0].clef:
            add_clef(attributes, bar.registers[0].clef, number)

    if len(attributes):
        measure.append(attributes)


def _write_staff(measure: Element, bar: _StaffBar, staff: int, skip: int, length: int) -> None:
    """The voices of staff number `staff` from tick `skip` to `length`, with the clefs and octave signs among them."""
    register = bar.registers[0]
    voices = list(bar.voices.items()) or [(0, [])]
    if register.shift and register != bar.after:  # Programs end an octave sign at the last note that they read.
        voices.sort(key=lambda voice: max(symbol.value.start for symbol in voice[1] if symbol.heads))

    for order, (voice, symbols) in enumerate(voices):
        if order > 0 or staff > 1:
            add(add(measure, "backup"), "duration", length - skip)
        if order == 0 and register.shift and register != bar.before:
            add_octave_sign(measure, register.shift, staff, stop=False)

        # MuseScore wants a voice number to stay on one staff.
        voice_number = (staff - 1) * MAX_VOICES + voice + 1
        if not symbols:
            add_bar_rest(measure, length - skip, voice_number, staff)
        for symbol in symbols:
            if symbol.value.start < skip:
                continue
            if (new := bar.registers.get(symbol.value.start, register)) != register:
                _change_register(measure, register, new, staff)
                register = new
            add_symbol(measure, symbol, voice_number, staff)

    if register.shift and register != bar.after:
        add_octave_sign(measure, register.shift, staff, stop=True)


def _change_register(measure: Element, old: Register, new: Register, staff: int) -> None:
    """The clef and the octave signs of a change within a bar."""
    if old.shift:
        add_octave_sign(measure, old.shift, staff, stop=True)
    if new.clef != old.clef:
        add_clef(add(measure, "attributes"), new.clef, staff)
    if new.shift:
        add_octave_sign(measure, new.shift, staff, stop=False)
