"""Transcriptions as MusicXML 3.1."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element, indent, tostring

from mtlm.io.bars import Bar, bars_over, key_at, keys_over
from mtlm.io.files import MAX_QUARTERS
from mtlm.io.grid import with_score_times
from mtlm.io.notation.clefs import Register, plan_registers
from mtlm.io.notation.elements import (
    add,
    add_bar_rest,
    add_clef,
    add_octave_sign,
    add_symbol,
    add_tempo,
    add_transposition,
)
from mtlm.io.notation.harmony import chord_symbols
from mtlm.io.notation.measures import Measure, rests_from, write_bar
from mtlm.io.notation.spans import QUARTER
from mtlm.io.notation.staves import Staff, arrange
from mtlm.music import Transcription
from mtlm.music.voices import MAX_VOICES

_PROLOG = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<!DOCTYPE score-partwise PUBLIC "-//Recordare//DTD MusicXML 3.1 Partwise//EN"'
    ' "http://www.musicxml.org/dtds/partwise.dtd">\n'
)
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass
class _Score:
    """What the parts share. `fifths` has each bar's key, and the score starts at tick `pick_up` of the first."""

    bars: list[Bar]
    fifths: list[int]
    tempo: float
    swing: bool
    pick_up: int
    chords: dict[int, Element]


class _StaffBar(NamedTuple):
    """A bar of one staff with its registers by tick, and those in force before and after it."""

    voices: Measure
    registers: dict[int, Register]
    before: Register | None
    after: Register | None


def musicxml_text(transcription: Transcription) -> str:
    """The whole document."""
    scored = with_score_times(transcription)
    onset, length = scored.notes.score_onset_q, scored.notes.score_duration_q
    assert scored.tempo is not None and onset is not None and length is not None
    # Rounding may move a note a little, so the notes are laid in more bars than they turn out to need.
    first, last = min(onset.tolist(), default=0), max((onset + length.clamp(min=0)).tolist(), default=0)
    bars = bars_over(scored, first, max(last, min(last + 2, MAX_QUARTERS)))
    keys = keys_over(scored, bars)
    parts = arrange(scored.notes, keys, bars, simplify=transcription.notes.score_onset_q is None)
    bars = _bars_in_use(parts, bars)
    fifths = [key_at(keys, bar.start_q) for bar in bars]
    score = _Score(bars, fifths, scored.tempo, scored.swing, _pick_up(parts, bars), chord_symbols(scored, keys))

    root = Element("score-partwise", version="3.1")
    if title := _NOT_XML.sub(" ", scored.title).strip():
        add(add(root, "work"), "work-title", title)
    add(add(add(root, "identification"), "encoding"), "software", "mtlm")
    listing = add(root, "part-list")
    for number, staves in enumerate(parts, 1):
        _describe(add(listing, "score-part", id=f"P{number}"), staves)
        _write_part(add(root, "part", id=f"P{number}"), staves, score, is_top=number == 1)
    _reduce_ticks(root)
    indent(root)
    return f"{_PROLOG}{tostring(root, encoding='unicode')}\n"


def _bars_in_use(parts: list[list[Staff]], bars: list[Bar]) -> list[Bar]:
    """The bars from score time 0, or from a note before that, to the last note."""
    voices = [voice for staves in parts for staff in staves for voice in staff.voices if voice]
    start, stop = min((v[0].start for v in voices), default=0), max((v[-1].stop for v in voices), default=1)
    return [bar for bar in bars if bar.stop_q * QUARTER > min(0, start) and bar.start_q * QUARTER < stop]


def _reduce_ticks(root: Element) -> None:
    """Count time in 48ths of a quarter note, or in the least multiple that the tuplets need."""
    times = [element for tag in ("divisions", "duration", "offset") for element in root.iter(tag)]
    unit = math.gcd(QUARTER // 48, *(int(element.text or 0) for element in times))
    for element in times:
        element.text = str(int(element.text or 0) // unit)


def _pick_up(parts: list[list[Staff]], bars: list[Bar]) -> int:
    """How many ticks of the first bar to leave out: the rests that every voice opens with, if they fill half of it."""
    voices = [voice for staves in parts for staff in staves for voice in write_bar(staff, bars[0], 0).values()]
    if len(bars) == 1 or not voices:
        return 0
    edges = [
        {s.value.start for s in voice if not s.value.tuplet or s.value.tuplet.start == s.value.start}
        for voice in voices
    ]
    first_note = min(symbol.value.start for voice in voices for symbol in voice if symbol.heads)
    cut = max(tick for tick in set.intersection(*edges) if tick <= first_note)
    return cut if 2 * cut >= bars[0].meter.bar_q * QUARTER or bars[0].start_q < 0 else 0


def _describe(entry: Element, staves: list[Staff]) -> None:
    """The part's name, and for percussion the MIDI key of each drum."""
    is_percussion = staves[0].clef == "percussion"
    add(
        entry,
        "part-name",
        "Percussion" if is_percussion else "Piano" if len(staves) > 1 else "Melody",
        print_object="no",
    )
    if not is_percussion:  # MuseScore reports a part without an instrument as an error.
        add(add(entry, "score-instrument", id="deep" if staves[0].raised else "piano"), "instrument-name", "Piano")
        return
    keys = sorted({head.key for event in staves[0].voices[0] for head in event.heads})
    for key in keys:
        add(add(entry, "score-instrument", id=f"drum{key}"), "instrument-name", f"Drum {key}")
    for key in keys:
        instrument = add(entry, "midi-instrument", id=f"drum{key}")
        add(instrument, "midi-channel", 10)
        add(instrument, "midi-unpitched", key + 1)


def _lay_out(staff: Staff, score: _Score) -> list[_StaffBar]:
    measures = [write_bar(staff, bar, fifths) for bar, fifths in zip(score.bars, score.fifths, strict=True)]
    if score.pick_up and not measures[0]:
        measures[0] = {0: rests_from(score.pick_up, score.bars[0])}
    plan = plan_registers(staff, measures, score.bars)
    before, after = [None, *(bar[max(bar)] for bar in plan[:-1])], [*(bar[0] for bar in plan[1:]), None]
    return [_StaffBar(*fields) for fields in zip(measures, plan, before, after, strict=True)]


def _write_part(part: Element, staves: list[Staff], score: _Score, is_top: bool) -> None:
    for place, column in enumerate(zip(*(_lay_out(staff, score) for staff in staves), strict=True)):
        start_q, meter = score.bars[place]
        start, length, skip = round(start_q * QUARTER), round(meter.bar_q * QUARTER), 0 if place else score.pick_up
        measure = add(
            part, "measure", number=str(place + (score.pick_up == 0)), **({"implicit": "yes"} if skip else {})
        )
        _write_attributes(measure, score, place, column)
        if place == 0 and staves[0].raised:
            add_transposition(measure, staves[0].raised)
        if place == 0 and is_top:
            add_tempo(measure, score.tempo, meter, score.swing)
        for tick in range(0, length, QUARTER // 8) if is_top and score.chords else ():
            if tick >= skip and (harmony := score.chords.get(start + tick)) is not None:
                add(harmony, "offset", tick - skip)
                measure.append(harmony)
        for number, bar in enumerate(column, 1):
            _write_staff(measure, bar, number, skip, length)
        if place + 1 == len(score.bars) or score.fifths[place + 1] != score.fifths[place]:
            style = "light-heavy" if place + 1 == len(score.bars) else "light-light"
            add(add(measure, "barline", location="right"), "bar-style", style)


def _write_attributes(measure: Element, score: _Score, place: int, column: tuple[_StaffBar, ...]) -> None:
    """What changes at a bar line."""
    attributes, meter = Element("attributes"), score.bars[place].meter
    is_percussion = column[0].registers[0].clef == "percussion"
    if place == 0:
        add(attributes, "divisions", QUARTER)
    if place == 0 or (score.fifths[place] != score.fifths[place - 1] and not is_percussion):
        add(add(attributes, "key"), "fifths", 0 if is_percussion else score.fifths[place])
    if place == 0 or meter != score.bars[place - 1].meter:
        time = add(attributes, "time")
        add(time, "beats", meter.numerator)
        add(time, "beat-type", meter.denominator)
    if place == 0:
        add(attributes, "staves", len(column))
    for number, bar in enumerate(column, 1):
        if bar.before is None or bar.before.clef != bar.registers[0].clef:
            add_clef(attributes, bar.registers[0].clef, number)
    if len(attributes):
        measure.append(attributes)


def _write_staff(measure: Element, bar: _StaffBar, number: int, skip: int, length: int) -> None:
    """One staff's voices from tick `skip` on, with the clefs and octave signs among them."""
    now, voices = bar.registers[0], list(bar.voices.items()) or [(0, [])]
    if now.shift and now != bar.after:  # Programs end an octave sign at the last note that they read.
        voices.sort(key=lambda voice: max(symbol.value.start for symbol in voice[1] if symbol.heads))
    for order, (voice, symbols) in enumerate(voices):
        if order or number > 1:
            add(add(measure, "backup"), "duration", length - skip)
        if order == 0 and now.shift and now != bar.before:
            add_octave_sign(measure, now.shift, number, stop=False)
        # MuseScore wants a voice number to stay on one staff.
        where = ((number - 1) * MAX_VOICES + voice + 1, number)
        if not symbols:
            add_bar_rest(measure, length - skip, *where)
        for symbol in (symbol for symbol in symbols if symbol.value.start >= skip):
            if (new := bar.registers.get(symbol.value.start, now)) != now:
                if now.shift:
                    add_octave_sign(measure, now.shift, number, stop=True)
                if new.clef != now.clef:
                    add_clef(add(measure, "attributes"), new.clef, number)
                if new.shift:
                    add_octave_sign(measure, new.shift, number, stop=False)
                now = new
            add_symbol(measure, symbol, *where)
    if now.shift and now != bar.after:
        add_octave_sign(measure, now.shift, number, stop=True)
