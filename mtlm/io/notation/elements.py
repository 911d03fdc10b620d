"""Written symbols and signs as MusicXML elements. The schema fixes the order of each element's children."""

import re
from xml.etree.ElementTree import Element, SubElement

from mtlm.io.drums import Drum
from mtlm.io.notation.events import Notehead
from mtlm.io.notation.measures import Symbol, in_turns
from mtlm.io.notation.spans import QUARTER
from mtlm.io.notation.staves import RAISED
from mtlm.io.notation.values import Value
from mtlm.music import Mark, Meter

_ACCIDENTALS = {-2: "flat-flat", -1: "flat", 0: "natural", 1: "sharp", 2: "double-sharp"}
_CLEFS = {
    "treble": ("G", 2),
    "octave treble": ("G", 2),
    "alto": ("C", 3),
    "tenor": ("C", 4),
    "bass": ("F", 4),
    "percussion": ("percussion", 2),
}
"""Each clef's sign, and the line that it stands on."""
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_TREMOLO_STROKES = 3
"""The strokes and flags of a tremolo that is played as fast as may be."""
_SLOWEST_METRONOME = 40
"""In beats a minute, as on a mechanical metronome."""
_MARKS = {
    "ornaments": {
        Mark.TRILL: "trill-mark",
        Mark.MORDENT: "mordent",
        Mark.UPPER_MORDENT: "inverted-mordent",
        Mark.TURN: "turn",
    },
    "articulations": {Mark.STACCATO: "staccato", Mark.ACCENT: "accent"},
}


def add(parent: Element, tag: str, content: object = None, **attributes: str) -> Element:
    """A new last child of `parent`. An underscore in an attribute's name stands for a hyphen."""
    child = SubElement(parent, tag, {name.replace("_", "-"): value for name, value in attributes.items()})
    child.text = None if content is None else str(content)
    return child


def plain(text: str) -> str:
    """A user's text without the characters that XML cannot hold."""
    return _NOT_XML.sub(" ", text).strip()


def add_clef(attributes: Element, name: str, staff: int) -> None:
    """One of `_CLEFS` on the staff of that number."""
    sign, line = _CLEFS[name]
    clef = add(attributes, "clef", number=str(staff))
    add(clef, "sign", sign)
    add(clef, "line", line)
    if name == "octave treble":
        add(clef, "clef-octave-change", -1)


def add_octave_sign(measure: Element, shift: int, staff: int, *, stop: bool) -> None:
    """The start or the end of an 8va (`shift` 1) or an 8vb (-1). MusicXML names the way that the heads move."""
    direction = add(measure, "direction", placement="above" if shift > 0 else "below")
    start_kind = "down" if shift > 0 else "up"
    kind = "stop" if stop else start_kind
    add(add(direction, "direction-type"), "octave-shift", type=kind, size="8", number=str(staff))
    add(direction, "staff", staff)


def add_transposition(measure: Element, semitones: int) -> None:
    """Say, after the first bar's other attributes, that the part sounds `semitones` higher than it is written."""
    octaves = int(semitones / 12)
    chromatic = semitones - 12 * octaves
    transpose = add(measure[-1], "transpose")
    add(transpose, "diatonic", round(7 * chromatic / 12))
    add(transpose, "chromatic", chromatic)
    if octaves:
        add(transpose, "octave-change", octaves)
    if octaves == -RAISED:  # No instrument's name tells a reader that.
        direction = add(measure, "direction", placement="below")
        add(add(direction, "direction-type"), "words", f"sounds {RAISED} octaves lower")


def add_tempo(measure: Element, tempo: float, meter: Meter, swing: bool, offset: int) -> None:
    """A metronome mark in the metre's beat, `offset` ticks into the bar, after the word "Swing" if `swing`.

    `tempo` is in quarter notes a minute.
    """
    # A dotted beat that is slower than a metronome goes is counted in its thirds.
    beat_q = meter.beat_q if tempo / meter.beat_q >= _SLOWEST_METRONOME else 4 / meter.denominator
    beat = Value(0, round(beat_q * QUARTER))
    direction = add(measure, "direction", placement="above")
    if swing:
        add(add(direction, "direction-type"), "words", "Swing\u00a0\u00a0", font_weight="bold")
    metronome = add(add(direction, "direction-type"), "metronome")
    add(metronome, "beat-unit", beat.type)
    if beat.dots:
        add(metronome, "beat-unit-dot")
    add(metronome, "per-minute", max(1, round(tempo / beat_q)))
    if offset:
        add(direction, "offset", offset, sound="yes")
    add(direction, "staff", 1)
    add(direction, "sound", tempo=f"{tempo:.2f}")


def add_rehearsal_mark(measure: Element, name: str) -> None:
    """A section's name in a box, over the start of the bar."""
    direction = add(measure, "direction", placement="above")
    add(add(direction, "direction-type"), "rehearsal", plain(name), enclosure="square")
    add(direction, "staff", 1)


def add_bar_rest(measure: Element, ticks: int, voice: int, staff: int) -> None:
    """A rest for a whole bar of so many `ticks`."""
    note = add(measure, "note")
    add(note, "rest", measure="yes")
    for tag, content in (("duration", ticks), ("voice", voice), ("staff", staff)):
        add(note, tag, content)


def add_symbol(measure: Element, symbol: Symbol, voice: int, staff: int) -> None:
    """A `<note>` for each head of a symbol's grace notes and then of itself, or one for a rest."""
    for grace in symbol.graces:
        for head in grace.heads:
            note = add(measure, "note")
            add(note, "grace", **({"slash": "yes"} if len(symbol.graces) == 1 else {}))
            _fill_note(note, grace, head, voice, staff)

    visibility = {"print_object": "no"} if symbol.is_hidden else {}
    for turn in in_turns(symbol):
        for head_or_rest in turn.heads or (None,):
            _fill_note(add(measure, "note", **visibility), turn, head_or_rest, voice, staff)


def _fill_note(note: Element, symbol: Symbol, head: Notehead | None, voice: int, staff: int) -> None:
    """The children of the `<note>` for one head of `symbol`, or for a rest if `head` is None."""
    value = symbol.value
    leads = head is None or head == symbol.heads[0]  # A chord's first note carries what the chord has once.
    is_grace = len(note) > 0  # It already has its `<grace>`.
    ties = ["stop"] * symbol.tied_from + ["start"] * symbol.tied_on
    shares_time = symbol.tremolo in ("start", "stop")

    # What sounds.
    if not leads:
        add(note, "chord")
    _add_pitch(note, head)
    if not is_grace:
        add(note, "duration", (value.stop - value.start) // (2 if shares_time else 1))
    for tie in ties:
        add(note, "tie", type=tie)
    if head is not None and isinstance(head.sign, Drum):
        add(note, "instrument", id=f"drum{head.key}")
    add(note, "voice", voice)

    # How it looks.
    add(note, "type", value.type)
    if value.dots:
        add(note, "dot")
    if head in symbol.accidentals and not isinstance(head.sign, Drum):
        add(note, "accidental", _ACCIDENTALS[head.sign.alter])
    if value.tuplet:
        ratio = add(note, "time-modification")
        add(ratio, "actual-notes", value.tuplet.actual)
        add(ratio, "normal-notes", value.tuplet.normal)
        add(ratio, "normal-type", value.tuplet_type)
    elif shares_time:
        ratio = add(note, "time-modification")
        add(ratio, "actual-notes", 2)
        add(ratio, "normal-notes", 1)
    if head is not None and symbol.stem:
        add(note, "stem", symbol.stem)
    if head is not None and isinstance(head.sign, Drum) and head.sign.head != "normal":
        add(note, "notehead", head.sign.head)
    add(note, "staff", staff)
    for level, word in enumerate(value.beams if leads else (), 1):
        add(note, "beam", word, number=str(level))
    _add_notations(note, symbol, head, ties, leads)
    if leads and symbol.lyric is not None:
        lyric = add(note, "lyric", number="1")
        add(lyric, "syllabic", symbol.lyric.place)
        add(lyric, "text", plain(symbol.lyric.text))


def _add_notations(note: Element, symbol: Symbol, head: Notehead | None, ties: list[str], leads: bool) -> None:
    """The `<notations>` of one head, if it has any: ties, glissandi, signs and a roll."""
    notations = Element("notations")
    for tie in ties:
        add(notations, "tied", type=tie)
    if head is not None and head.slide_in:
        add(notations, "glissando", type="stop", line_type="wavy", number=str(head.slide_in))
    if head is not None and head.slide_out:
        add(notations, "glissando", "gliss.", type="start", line_type="wavy", number=str(head.slide_out))
    if leads:
        _add_signs(notations, symbol)
    if symbol.marks & Mark.ROLLED:
        add(notations, "arpeggiate", direction="up")  # MuseScore reports one with no direction as an error.
    if len(notations):
        note.append(notations)


def _add_signs(notations: Element, symbol: Symbol) -> None:
    """What a chord has once: the ends of a tuplet, and its marks."""
    value = symbol.value
    if value.tuplet and value.start == value.tuplet.start:
        add(notations, "tuplet", type="start")
    if value.tuplet and value.stop == value.tuplet.stop:
        add(notations, "tuplet", type="stop")
    for group, tags in _MARKS.items():
        if present := [tag for mark, tag in tags.items() if symbol.marks & mark]:
            add(notations, group).extend(map(Element, present))
    if symbol.tremolo:
        add(add(notations, "ornaments"), "tremolo", max(1, _TREMOLO_STROKES - value.flags), type=symbol.tremolo)
    if symbol.marks & Mark.FERMATA:
        add(notations, "fermata", type="inverted" if symbol.stem == "down" else "upright")


def _add_pitch(note: Element, head: Notehead | None) -> None:
    """A `<pitch>`, an `<unpitched>` for a drum, or a `<rest>`."""
    if head is None:
        add(note, "rest")
    elif isinstance(head.sign, Drum):
        unpitched = add(note, "unpitched")
        add(unpitched, "display-step", head.sign.position[0])
        add(unpitched, "display-octave", head.sign.position[1])
    else:
        pitch = add(note, "pitch")
        add(pitch, "step", head.sign.step)
        if head.sign.alter:
            add(pitch, "alter", head.sign.alter)
        add(pitch, "octave", head.sign.octave)
