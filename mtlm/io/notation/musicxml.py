"""Transcriptions as MusicXML 3.1."""

import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from mtlm.io.bars import Bar, bars_over
from mtlm.io.drums import Drum
from mtlm.io.grid import with_score_times
from mtlm.io.notation.harmony import chord_symbols
from mtlm.io.notation.measures import Symbol, events_in, write_bar
from mtlm.io.notation.staves import MAX_VOICES, Head, Staff, arrange, next_clef
from mtlm.io.notation.values import QUARTER, Value
from mtlm.music import Meter, Transcription
from mtlm.music.key import estimate_key

_PROLOG = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<!DOCTYPE score-partwise PUBLIC "-//Recordare//DTD MusicXML 3.1 Partwise//EN"'
    ' "http://www.musicxml.org/dtds/partwise.dtd">\n'
)
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_ACCIDENTALS = {-2: "flat-flat", -1: "flat", 0: "natural", 1: "sharp", 2: "double-sharp"}
_CLEF_LINES = {"G": 2, "F": 4, "percussion": 2}


@dataclass
class _Score:
    """What the parts share. `pick_up` is the tick of the first bar at which the score starts."""

    bars: list[Bar]
    fifths: int
    tempo: float
    pick_up: int
    chords: dict[int, Element]


def musicxml_text(transcription: Transcription) -> str:
    """The whole document."""
    scored = with_score_times(transcription)
    assert scored.tempo is not None
    fifths = estimate_key(scored.notes).fifths if scored.key_fifths is None else scored.key_fifths
    parts = arrange(scored.notes, fifths, simplify=transcription.notes.score_onset_q is None)
    voices = [voice for staves in parts for staff in staves for voice in staff.voices if voice]
    start, stop = min((v[0].start for v in voices), default=0), max((v[-1].stop for v in voices), default=0)
    bars = bars_over(scored, start / QUARTER, stop / QUARTER)
    score = _Score(bars, fifths, scored.tempo, _pick_up(parts, bars), chord_symbols(scored, fifths))

    root = Element("score-partwise", version="3.1")
    if title := _NOT_XML.sub(" ", scored.title).strip():
        _add(_add(root, "work"), "work-title", title)
    _add(_add(_add(root, "identification"), "encoding"), "software", "mtlm")
    listing = _add(root, "part-list")
    for number, staves in enumerate(parts, 1):
        _describe(_add(listing, "score-part", id=f"P{number}"), staves)
        _write_part(_add(root, "part", id=f"P{number}"), staves, score, is_top=number == 1)
    indent(root)
    return f"{_PROLOG}{tostring(root, encoding='unicode')}\n"


def _add(parent: Element, tag: str, content: object = None, **attributes: str) -> Element:
    child = SubElement(parent, tag, {name.replace("_", "-"): value for name, value in attributes.items()})
    child.text = None if content is None else str(content)
    return child


def _pick_up(parts: list[list[Staff]], bars: list[Bar]) -> int:
    """How many ticks of the first bar to leave out: the rests that every voice opens with, if they fill half of it."""
    start, meter = round(bars[0].start_q * QUARTER), bars[0].meter
    voices = [voice for staves in parts for staff in staves for voice in write_bar(staff, start, meter, 0).values()]
    if len(bars) == 1 or not voices:
        return 0
    edges = [
        {s.value.start for s in voice if not s.value.triplet or s.value.triplet[0] == s.value.start} for voice in voices
    ]
    first_note = min(symbol.value.start for voice in voices for symbol in voice if symbol.heads)
    cut = max(tick for tick in set.intersection(*edges) if tick <= first_note)
    return cut if 2 * cut >= meter.bar_q * QUARTER or start < 0 else 0


def _describe(entry: Element, staves: list[Staff]) -> None:
    """The part's name, and for percussion the MIDI key of each drum."""
    is_percussion = staves[0].clef == "percussion"
    _add(
        entry,
        "part-name",
        "Percussion" if is_percussion else "Piano" if len(staves) > 1 else "Melody",
        print_object="no",
    )
    if not is_percussion:  # MuseScore reports a part without an instrument as an error.
        _add(_add(entry, "score-instrument", id="deep" if staves[0].raised else "piano"), "instrument-name", "Piano")
        return
    keys = sorted({head.key for event in staves[0].voices[0] for head in event.heads})
    for key in keys:
        _add(_add(entry, "score-instrument", id=f"drum{key}"), "instrument-name", f"Drum {key}")
    for key in keys:
        instrument = _add(entry, "midi-instrument", id=f"drum{key}")
        _add(instrument, "midi-channel", 10)
        _add(instrument, "midi-unpitched", key + 1)


def _write_part(part: Element, staves: list[Staff], score: _Score, is_top: bool) -> None:
    clefs = [staff.clef for staff in staves]
    for place, (start_q, meter) in enumerate(score.bars):
        start, length, skip = round(start_q * QUARTER), round(meter.bar_q * QUARTER), 0 if place else score.pick_up
        measure = _add(
            part, "measure", number=str(place + (score.pick_up == 0)), **({"implicit": "yes"} if skip else {})
        )
        before = clefs
        coming = [[event for voice in staff.voices for event in events_in(voice, start, meter)] for staff in staves]
        clefs = [next_clef(clef, events) for clef, events in zip(before, coming, strict=True)]
        new_meter = meter if place == 0 or meter != score.bars[place - 1].meter else None
        new_clefs = {n: clef for n, clef in enumerate(clefs, 1) if place == 0 or clef != before[n - 1]}
        _write_attributes(measure, score.fifths if place == 0 else None, new_meter, new_clefs)
        if place == 0 and staves[0].raised:
            _write_transposition(measure, staves[0].raised)
        if place == 0 and is_top:
            _write_tempo(measure, score.tempo, meter)
        for tick in range(skip, length) if is_top and score.chords else ():
            if (harmony := score.chords.get(start + tick)) is not None:
                _add(harmony, "offset", tick - skip)
                measure.append(harmony)
        for number, staff in enumerate(staves, 1):
            voices = write_bar(staff, start, meter, score.fifths) or {0: []}
            for order, (voice, symbols) in enumerate(voices.items()):
                if order or number > 1:
                    _add(_add(measure, "backup"), "duration", length - skip)
                # MuseScore wants a voice number to stay on one staff.
                where = ((number - 1) * MAX_VOICES + voice + 1, number)
                if not symbols:
                    _write_bar_rest(measure, length - skip, *where)
                for symbol in symbols:
                    for head in (symbol.heads or (None,)) if symbol.value.start >= skip else ():
                        _write_note(_add(measure, "note"), symbol, head, *where)
    _add(_add(measure, "barline", location="right"), "bar-style", "light-heavy")


def _write_attributes(measure: Element, fifths: int | None, meter: Meter | None, clefs: dict[int, str]) -> None:
    """What changes at a bar line. `fifths` is given in the first bar alone."""
    if meter is None and not clefs:
        return
    attributes = _add(measure, "attributes")
    if fifths is not None:
        _add(attributes, "divisions", QUARTER)
        _add(_add(attributes, "key"), "fifths", 0 if clefs[1] == "percussion" else fifths)
    if meter is not None:
        time = _add(attributes, "time")
        _add(time, "beats", meter.numerator)
        _add(time, "beat-type", meter.denominator)
    if fifths is not None:
        _add(attributes, "staves", len(clefs))
    for number, sign in clefs.items():
        clef = _add(attributes, "clef", number=str(number))
        _add(clef, "sign", sign)
        _add(clef, "line", _CLEF_LINES[sign])


def _write_transposition(measure: Element, octaves: int) -> None:
    """Say to programs, after the first bar's other attributes, and to readers that the part sounds lower."""
    transpose = _add(measure[-1], "transpose")
    for tag, content in (("diatonic", 0), ("chromatic", 0), ("octave-change", -octaves)):
        _add(transpose, tag, content)
    direction = _add(measure, "direction", placement="below")
    _add(_add(direction, "direction-type"), "words", f"sounds {octaves} octaves lower")


def _write_tempo(measure: Element, tempo: float, meter: Meter) -> None:
    # A dotted beat that is slower than a metronome goes is counted in its thirds.
    beat_q = meter.beat_q if tempo / meter.beat_q >= 40 else 4 / meter.denominator
    beat = Value(0, round(beat_q * QUARTER))
    direction = _add(measure, "direction", placement="above")
    metronome = _add(_add(direction, "direction-type"), "metronome")
    _add(metronome, "beat-unit", beat.type)
    if beat.dots:
        _add(metronome, "beat-unit-dot")
    _add(metronome, "per-minute", max(1, round(tempo / beat_q)))
    _add(direction, "staff", 1)
    _add(direction, "sound", tempo=f"{tempo:.2f}")


def _write_bar_rest(measure: Element, ticks: int, voice: int, staff: int) -> None:
    note = _add(measure, "note")
    _add(note, "rest", measure="yes")
    for tag, content in (("duration", ticks), ("voice", voice), ("staff", staff)):
        _add(note, tag, content)


def _write_note(note: Element, symbol: Symbol, head: Head | None, voice: int, staff: int) -> None:
    """Fill in one `<note>`. The schema fixes the order of its children."""
    value, leads = symbol.value, head is None or head == symbol.heads[0]
    ties = ["stop"] * symbol.tied_from + ["start"] * symbol.tied_on
    if not leads:
        _add(note, "chord")
    _write_pitch(note, head)
    _add(note, "duration", value.stop - value.start)
    for tie in ties:
        _add(note, "tie", type=tie)
    if head is not None and isinstance(head.sign, Drum):
        _add(note, "instrument", id=f"drum{head.key}")
    _add(note, "voice", voice)
    _add(note, "type", value.type)
    if value.dots:
        _add(note, "dot")
    if head in symbol.accidentals and not isinstance(head.sign, Drum):
        _add(note, "accidental", _ACCIDENTALS[head.sign.alter])
    if value.triplet:
        ratio = _add(note, "time-modification")
        for tag, content in (("actual-notes", 3), ("normal-notes", 2), ("normal-type", value.triplet_type)):
            _add(ratio, tag, content)
    if head is not None and symbol.stem:
        _add(note, "stem", symbol.stem)
    if head is not None and isinstance(head.sign, Drum) and head.sign.crossed:
        _add(note, "notehead", "x")
    _add(note, "staff", staff)
    for level, word in enumerate(value.beams if leads else (), 1):
        _add(note, "beam", word, number=str(level))
    notations = Element("notations")
    for tie in ties:
        _add(notations, "tied", type=tie)
    if leads and value.triplet and value.start == value.triplet[0]:
        _add(notations, "tuplet", type="start")
    if leads and value.triplet and value.stop == value.triplet[1]:
        _add(notations, "tuplet", type="stop")
    if len(notations):
        note.append(notations)


def _write_pitch(note: Element, head: Head | None) -> None:
    if head is None:
        _add(note, "rest")
    elif isinstance(head.sign, Drum):
        unpitched = _add(note, "unpitched")
        _add(unpitched, "display-step", head.sign.position[0])
        _add(unpitched, "display-octave", head.sign.position[1])
    else:
        pitch = _add(note, "pitch")
        _add(pitch, "step", head.sign.step)
        if head.sign.alter:
            _add(pitch, "alter", head.sign.alter)
        _add(pitch, "octave", head.sign.octave)
