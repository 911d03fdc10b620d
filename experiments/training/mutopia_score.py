"""The events that `mutopia_events.ly` lists, checked and written as MusicXML for `read_piano_score`.

The MusicXML is exact in time and pitch. It is not meant for engraving: it has no note types, rests or clefs.
"""

import math
import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from statistics import fmean
from xml.etree.ElementTree import Element, SubElement

_COMPOUND = ("upprall", "downprall", "upmordent", "downmordent", "pralldown", "prallup")
_SIGNS = {
    "ornaments/trill-mark": ("trill", "prallprall", "prallmordent", "lineprall", *_COMPOUND),
    "ornaments/mordent": ("mordent",),
    "ornaments/inverted-mordent": ("prall",),
    "ornaments/turn": ("turn", "reverseturn", "haydnturn", "slashturn"),
    "articulations/staccato": ("staccato", "staccatissimo"),
    "articulations/accent": ("accent", "marcato"),
    "fermata": ("fermata", "shortfermata", "longfermata", "verylongfermata"),
    "arpeggiate": ("arpeggio",),
}
_PATHS = {sign: path for path, signs in _SIGNS.items() for sign in signs}
_OSSIA = 0.02  # A staff with a smaller share of the notes shows a variant, or how to play an ornament.
_IRREGULAR = 0.25  # With a larger share of odd bars, the bar lines say little about the metre.
_STRADDLING = 0.02  # With a larger share of notes that run over a bar line untied, a voice is out of step.


class UnfitError(Exception):
    """Why a score is of no use."""


@dataclass(slots=True)
class Head:
    """A written note, timed in its score's ticks. `grace` is negative for a grace note, and orders a run of them."""

    time: int
    grace: int
    length: int
    tremolo: int  # The length of its repeats, or 0.
    staff: int
    voice: int
    name: tuple[str, str, str]  # Step, alteration and octave.
    pitch: float
    signs: frozenset[str]


class Score:
    """One movement: its heads, and its other events by kind as times and fields. A whole note has `whole` ticks."""

    def __init__(self, rows: list[list[str]]) -> None:
        notes = [row[1:] for row in rows if row[0] == "note"]
        numbers = {row[1] for row in rows} | {number for note in notes for number in note[1:4]}
        fractions = {number: Fraction(number) for number in numbers}
        self.whole = 128 * math.lcm(*(fraction.denominator for fraction in fractions.values()))
        ticks = {number: int(fraction * self.whole) for number, fraction in fractions.items()}
        self.heads: list[Head] = []
        for time, grace, length, scale, staff, voice, step, alter, octave, signs in notes:
            unit = re.search(r"tremolo:(\d+)", signs)
            times = (ticks[time], ticks[grace], ticks[length], ticks[scale] // (int(unit[1]) or 32) if unit else 0)
            sharps = float(Fraction(alter) if "/" in alter else alter)
            pitch = 12 * (int(octave) + 1) + (0, 2, 4, 5, 7, 9, 11)[int(step)] + sharps
            name = ("CDEFGAB"[int(step)], f"{sharps:g}", octave)
            self.heads.append(Head(*times, int(staff), int(voice), name, pitch, frozenset(signs[1:-1].split())))
        self.events: dict[str, list[tuple[int, list[str]]]] = defaultdict(list)
        for kind, time, *fields in (row for row in rows if row[0] != "note"):
            self.events[kind].append((ticks[time], fields))

    def times(self, kind: str) -> list[int]:
        """When the events of one kind are."""
        return sorted({time for time, _ in self.events[kind]})


def read_events(text: str) -> list[Score]:
    """A file's printed scores, or those for playback if it prints none."""
    scores: dict[str, list[list[list[str]]]] = {"printed": [], "played": []}
    rows: list[list[str]] = []
    for row in (line.split("\t") for line in text.split("\n")[:-1]):
        if row[0] == "score":
            scores[row[1]].append(rows := [])
        else:
            rows.append(["playback", "0", row[1]] if row[0] == "playback" else row)
    return [Score(rows) for rows in scores["printed"] or scores["played"]]


def to_musicxml(score: Score, credits: dict[str, str]) -> Element:
    """A two-staff part, or `UnfitError`. `credits` has the title, composer, maintainer and licence."""
    if not score.events["end"]:
        raise UnfitError("LilyPond stopped in it")
    staves = _staves(score.heads)
    heads = [head for head in score.heads if head.staff in staves and head.length]
    heads = [stroke for head in _settle(heads, score.whole) for stroke in _repeated(head)]
    if not all(21 <= head.pitch <= 108 for head in heads):
        raise UnfitError("runs off the keyboard")
    lines = _bar_lines(score, heads)
    contents: list[list[tuple[int, Element | list[Head]]]] = [[] for _ in lines[1:]]
    for time, item in (*_signs(score, staves), *_chords(heads, lines)):
        contents[min(bisect_right(lines, time), len(contents)) - 1].append((min(time, lines[-1]), item))

    root = Element("score-partwise", version="4.0")
    _add(root, "work/work-title", credits["title"])
    about = SubElement(root, "identification")
    _add(about, "creator", credits["composer"], type="composer")
    _add(about, "rights", credits["licence"])
    _add(about, "encoding/encoder", credits["maintainer"])
    _add(_add(root, "part-list/score-part", id="P1"), "part-name", "Piano")
    part = SubElement(root, "part", id="P1")
    for number, ((now, stop), items) in enumerate(zip(pairwise(lines), contents, strict=True), 1):
        measure = SubElement(part, "measure", number=str(number))
        if number == 1:
            _add(attributes := SubElement(measure, "attributes"), "divisions", score.whole // 4)
            _add(attributes, "staves", 2)
        for time, item in (*items, (stop, [])):
            if time != now:
                _add(measure, "forward/duration" if time > now else "backup/duration", abs(time - now))
            if isinstance(item, Element):
                measure.append(item)
                now = time
            else:
                measure.extend(_note(head, staves[head.staff], index > 0) for index, head in enumerate(item))
                now = time + (item[0].length if item and not item[0].grace else 0)
    return root


def _staves(heads: list[Head]) -> dict[int, int]:
    """1 for the higher staff and 2 for the lower."""
    pitches: dict[int, list[float]] = defaultdict(list)
    for head in heads:
        if "hidden" not in head.signs:
            pitches[head.staff].append(head.pitch)
    main = [staff for staff in pitches if len(pitches[staff]) > _OSSIA * len(heads)]
    if len(main) != 2:
        raise UnfitError("is not on two staves")
    return dict(zip(sorted(main, key=lambda staff: -fmean(pitches[staff])), (1, 2), strict=True))


def _settle(heads: list[Head], whole: int) -> list[Head]:
    """Move a grace note that ends a note to that note's end, and end the ties that wait for their note."""
    ends: dict[int, tuple[int, int]] = {}
    waiting: set[tuple[int, float]] = set()
    for head in heads:
        if not head.grace:
            ends[head.voice] = (head.time, head.time + head.length)
        elif head.voice in ends and ends[head.voice][0] < head.time < ends[head.voice][1]:
            head.time, head.grace = ends[head.voice][1], head.grace - whole
        if (key := (head.voice, head.pitch)) in waiting:
            head.signs |= {"tied"}
            waiting.remove(key)
        if {"tie", "wait"} <= head.signs:
            waiting.add(key)
    return heads


def _repeated(head: Head) -> list[Head]:
    """A note, or the notes of its tremolo."""
    if head.grace or not 0 < head.tremolo < head.length:
        return [head]
    starts = range(head.time, head.time + head.length - head.tremolo + 1, head.tremolo)
    first, later = head.signs - {"tie"}, head.signs & {"hidden"}
    return [replace(head, time=at, length=head.tremolo, signs=later if at > head.time else first) for at in starts]


def _bar_lines(score: Score, heads: list[Head]) -> list[int]:
    """The times of the bar lines, from 0 to the end, if the bars add up."""
    end = max(head.time + (0 if head.grace else head.length) for head in heads)
    lines = [time for time in score.times("bar") if time < end] + [end]
    if any(time < end for time in score.times("misfit")):
        raise UnfitError("fails a bar check")
    if len(lines) < 3:
        raise UnfitError("has no bar lines")
    straddling = sum(
        not head.grace and head.time + head.length > lines[bisect_right(lines, head.time)] for head in heads
    )
    if straddling > _STRADDLING * len(heads):
        raise UnfitError("has notes that run over its bar lines")
    starts, lengths = zip(
        *((time, score.whole * int(beats) // int(unit)) for time, (beats, unit) in score.events["time"]), strict=True
    )
    odd = sum(stop - start != lengths[bisect_right(starts, start) - 1] for start, stop in pairwise(lines[1:-1]))
    if odd > _IRREGULAR * len(lines):
        raise UnfitError("has many bars that do not match the time signature")
    last = [
        max(head.time + head.length for head in heads if head.staff == staff)
        for staff in {head.staff for head in heads}
    ]
    if bisect_left(lines, min(last)) < len(lines) - 5:
        raise UnfitError("has a staff that ends early")
    return lines


def _chords(heads: list[Head], lines: list[int]) -> Iterator[tuple[int, list[Head]]]:
    """The chords of each voice in playing order, cut and tied at bar lines."""
    chords: dict[tuple[object, ...], list[Head]] = defaultdict(list)
    for head in heads:
        while not head.grace and (line := lines[bisect_right(lines, head.time)]) < head.time + head.length:
            first = replace(head, length=line - head.time, signs=head.signs | {"tie"})
            chords[first.voice, first.time, first.grace, first.length].append(first)
            head = replace(head, time=line, length=head.length - first.length, signs=head.signs & {"tie", "hidden"})
        chords[head.voice, head.time, head.grace, head.length].append(head)
    return ((chords[key][0].time, chords[key]) for key in sorted(chords))


def _signs(score: Score, staves: dict[int, int]) -> Iterator[tuple[int, Element]]:
    """Signatures, tempos and dynamics."""
    keys = {time: int(Fraction(fields[0])) for time, fields in reversed(score.events["key"])}
    for time, fifths in sorted(({0: 0} | keys).items()):
        _add(element := Element("attributes"), "key/fifths", fifths)
        yield time, element
    for time, (beats, unit) in score.events["time"]:
        _add(signature := SubElement(element := Element("attributes"), "time"), "beats", beats)
        _add(signature, "beat-type", unit)
        yield time, element
    tempos = {time: Fraction(fields[0]) for time, fields in score.events["playback"][:1] + score.events["tempo"]}
    for time, wholes in tempos.items():
        yield time, Element("sound", tempo=f"{float(4 * wholes):g}")
    hairpin = None  # The voice whose hairpin is open. The hands share one loudness, so one is enough.
    for time, (voice, staff, sign) in sorted(
        score.events["dynamic"], key=lambda event: (event[0], event[1][2] != "stop")
    ):
        direction = Element("direction")
        if voice == hairpin:
            _add(direction, "direction-type/wedge", type="stop")
            hairpin = None
        if sign in ("crescendo", "diminuendo"):
            if hairpin is None:
                _add(direction, "direction-type/wedge", type=sign)
                hairpin = voice
        elif sign not in ("stop", "other"):
            _add(direction, f"direction-type/dynamics/{sign}")
        if len(direction):
            _add(direction, "staff", staves.get(int(staff), 1))
            yield time, direction


def _note(head: Head, staff: int, in_chord: bool) -> Element:
    note = Element("note", {"print-object": "no"} if "hidden" in head.signs else {})
    note.extend(Element(tag) for tag, wanted in (("grace", head.grace), ("chord", in_chord)) if wanted)
    pitch = SubElement(note, "pitch")
    for tag, value in zip(("step", "alter", "octave"), head.name, strict=True):
        _add(pitch, tag, value)
    if not head.grace:
        _add(note, "duration", head.length)
    note.extend(Element("tie", type=end) for sign, end in (("tied", "stop"), ("tie", "start")) if sign in head.signs)
    _add(note, "voice", head.voice)
    _add(note, "staff", staff)
    for path in sorted({_PATHS[sign] for sign in head.signs if sign in _PATHS}):
        _add(note, f"notations/{path}")
    return note


def _add(parent: Element, path: str, text: object = None, **attributes: str) -> Element:
    """Append a chain of nested elements, and give the innermost."""
    for tag in path.split("/"):
        parent = SubElement(parent, tag)
    parent.text = None if text is None else str(text)
    parent.attrib.update(attributes)
    return parent
