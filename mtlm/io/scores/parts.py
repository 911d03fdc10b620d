"""A MusicXML score as parts whose note heads and signs have their places in bars. Times are in quarter notes."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from mtlm.errors import InputError
from mtlm.io.bars import meter_spanning
from mtlm.io.files import MAX_QUARTERS, library_cause
from mtlm.io.scores.layout import WrittenBar, snap
from mtlm.io.scores.xml_tree import read_xml
from mtlm.music import Meter
from mtlm.music.spelling import named_pitch


class Head(NamedTuple):
    """One note head, `offset` quarter notes into its bar. A grace note has no length."""

    bar: WrittenBar
    offset: float
    length: float
    pitch: int
    staff: str
    chord: Element  # The first <note> of its chord.
    element: Element

    @property
    def onset(self) -> float:
        """Its score time, once the bars are laid out."""
        return snap(self.bar.start + self.offset)

    def has_tie(self, end: str) -> bool:
        """Whether a tie has its "start" or its "stop" here."""
        ties = (*self.element.findall("tie"), *self.element.iter("tied"))
        return any(tie.get("type") in (end, "continue") for tie in ties)


@dataclass(eq=False)
class Part:
    """An instrument's music, without cue notes. Pitches and keys are as they sound."""

    name: str
    instrument: str  # MusicXML's name for the sound, such as "keyboard.piano", or empty.
    heads: list[Head] = field(default_factory=list)
    keys: list[tuple[WrittenBar, int]] = field(default_factory=list)  # each with its fifths
    directions: list[tuple[WrittenBar, float, Element]] = field(default_factory=list)  # each with its offset


@contextmanager
def open_score(path: Path) -> Iterator[tuple[list[Part], list[WrittenBar]]]:
    """The parts and their common bars, not yet laid out. A bad value met inside the block raises `InputError`."""
    root = read_xml(path)
    if root.tag not in ("score-partwise", "score-timewise"):
        raise InputError(f"{path}: is XML, but not a MusicXML score")
    try:
        yield _read_parts(root)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, LookupError, ArithmeticError) as error:
        raise InputError(f"{path}: the MusicXML is not valid ({library_cause(error)})") from error


def _read_parts(root: Element) -> tuple[list[Part], list[WrittenBar]]:
    measures: dict[str | None, list[Element]] = defaultdict(list)
    for element in root.findall("part"):
        measures[element.get("id")] += element.findall("measure")
    for element in root.findall("measure/part"):  # A time-wise score nests the other way round.
        measures[element.get("id")].append(element)

    longest = max(measures.values(), key=len, default=[])
    bars = [WrittenBar(measure.get("number", "")) for measure in longest]

    listed = {element.get("id"): element for element in root.iter("score-part")}
    parts = []
    for part_id, elements in measures.items():
        entry = listed.get(part_id, Element("score-part"))
        name = " ".join(entry.findtext("part-name", "").split()) or str(part_id)
        part = Part(name, entry.findtext("score-instrument/instrument-sound", "").strip())
        _read_measures(elements, part, bars)
        parts.append(part)
    return parts, bars


def _read_measures(measures: list[Element], part: Part, bars: list[WrittenBar]) -> None:
    """Fill in a part, and what it says of the bars."""
    divisions = 1.0  # the file's units of duration in a quarter note
    transposition = 0  # semitones from written to sounding pitch
    for measure, bar in zip(measures, bars, strict=False):
        now = 0.0  # the cursor, from the bar's start
        onset = 0.0  # of the current chord
        chord = measure
        for element in measure:
            if element.tag in ("note", "forward", "backup"):
                length = _length(element, divisions, measure)
                if element.find("chord") is None:  # A chord's later notes do not move the cursor.
                    chord = element
                    onset = now
                    now = max(0.0, now - length) if element.tag == "backup" else now + length
                    bar.length = max(bar.length, now)

                pitch = element.find("pitch")
                sounds = length > 0 or element.find("grace") is not None
                if pitch is not None and sounds and element.find("cue") is None:
                    number = _midi_number(pitch, transposition)
                    staff = element.findtext("staff", "1").strip()
                    part.heads.append(Head(bar, onset, length, number, staff, chord, element))

            elif element.tag == "attributes":
                divisions = float(element.findtext("divisions") or divisions)
                bar.meter = bar.meter or _meter(element.find("time"))
                if (transpose := element.find("transpose")) is not None:
                    transposition = _semitones(transpose)
                if written := element.findtext("key/fifths"):
                    part.keys.append((bar, _sounding_key(int(written), transposition)))

            else:
                if element.tag == "direction":
                    offset = float(element.findtext("offset") or 0) / divisions
                    part.directions.append((bar, now + offset, element))
                for sound in element.iter("sound"):
                    tempo = float(sound.get("tempo") or 0)
                    if 1 <= tempo <= 10_000:
                        bar.tempos[now] = tempo


def _length(element: Element, divisions: float, measure: Element) -> float:
    length = float(element.findtext("duration") or 0) / divisions
    if not 0 <= length <= MAX_QUARTERS:
        raise InputError(f"measure {measure.get('number', '?')[:9]} has a duration of {length:g} quarters")
    return length


def _semitones(transpose: Element) -> int:
    octaves = int(transpose.findtext("octave-change") or 0)
    return round(float(transpose.findtext("chromatic") or 0)) + 12 * octaves


def _sounding_key(written: int, transposition: int) -> int:
    """A key signature, in fifths, moved by `transposition` semitones. A semitone is 7 fifths, modulo 12."""
    fifths = written + (7 * transposition + 6) % 12 - 6
    return fifths if abs(fifths) <= 7 else (fifths + 6) % 12 - 6


def _midi_number(pitch: Element, transposition: int) -> int:
    number = named_pitch(pitch.findtext("step", "").strip(), "", int(pitch.findtext("octave", "")))
    number += round(float(pitch.findtext("alter") or 0)) + transposition
    if not 0 <= number <= 127:
        raise InputError("a pitch is outside MIDI's 0 to 127")
    return number


def _meter(time: Element | None) -> Meter | None:
    """The metre of a <time> element. A composite one, as 3+2/8 or 2/4 + 3/8, is summed in its smallest unit."""
    if time is None or not (beats := time.findall("beats")):
        return None
    units = [int(unit.text or "") for unit in time.findall("beat-type")]
    counts = [sum(map(int, (count.text or "").split("+"))) for count in beats]
    numerator = sum(count * max(units) // unit for count, unit in zip(counts, units, strict=True))
    denominator = max(units)
    if denominator in (1, 2, 4, 8, 16, 32) and numerator <= 64:
        return Meter(numerator, denominator)
    return meter_spanning(4 * numerator / denominator)
