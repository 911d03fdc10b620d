"""A MusicXML score as parts whose note heads and signs have their places in bars."""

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
    keys: list[tuple[WrittenBar, int]] = field(default_factory=list)
    directions: list[tuple[WrittenBar, float, Element]] = field(default_factory=list)


@contextmanager
def open_score(path: Path) -> Iterator[tuple[list[Part], list[WrittenBar]]]:
    """The parts and their common bars, not yet laid out. A bad value met inside the block is blamed on the file."""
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
        parts.append(Part(name, entry.findtext("score-instrument/instrument-sound", "").strip()))
        _read_measures(elements, parts[-1], bars)
    return parts, bars


def _read_measures(measures: list[Element], part: Part, bars: list[WrittenBar]) -> None:
    """Fill in a part, and what it says of the bars."""
    divisions, transposition = 1.0, 0
    for measure, bar in zip(measures, bars, strict=False):
        now = onset = 0.0
        chord = measure
        for element in measure:
            if element.tag in ("note", "forward", "backup"):
                length = float(element.findtext("duration") or 0) / divisions
                if not 0 <= length <= MAX_QUARTERS:
                    raise InputError(f"measure {measure.get('number', '?')[:9]} has a duration of {length:g} quarters")
                if element.find("chord") is None:
                    onset, now = now, max(0.0, now - length) if element.tag == "backup" else now + length
                    bar.length, chord = max(bar.length, now), element
                pitch = element.find("pitch")
                sounds = length > 0 or element.find("grace") is not None
                if pitch is not None and sounds and element.find("cue") is None:
                    number, staff = _midi_number(pitch, transposition), element.findtext("staff", "1").strip()
                    part.heads.append(Head(bar, onset, length, number, staff, chord, element))
            elif element.tag == "attributes":
                divisions = float(element.findtext("divisions") or divisions)
                bar.meter = bar.meter or _meter(element.find("time"))
                if (transpose := element.find("transpose")) is not None:
                    octaves = int(transpose.findtext("octave-change") or 0)
                    transposition = round(float(transpose.findtext("chromatic") or 0)) + 12 * octaves
                if written := element.findtext("key/fifths"):
                    fifths = int(written) + (7 * transposition + 6) % 12 - 6
                    part.keys.append((bar, fifths if abs(fifths) <= 7 else (fifths + 6) % 12 - 6))
            else:
                if element.tag == "direction":
                    part.directions.append((bar, now + float(element.findtext("offset") or 0) / divisions, element))
                for sound in element.iter("sound"):
                    if 1 <= (tempo := float(sound.get("tempo") or 0)) <= 10_000:
                        bar.tempos[now] = tempo


def _midi_number(pitch: Element, transposition: int) -> int:
    number = named_pitch(pitch.findtext("step", "").strip(), "", int(pitch.findtext("octave", "")))
    number += round(float(pitch.findtext("alter") or 0)) + transposition
    if not 0 <= number <= 127:
        raise InputError("a pitch is outside MIDI's 0 to 127")
    return number


def _meter(time: Element | None) -> Meter | None:
    if time is None or not (counts := time.findall("beats")):
        return None
    units = [int(unit.text or "") for unit in time.findall("beat-type")]
    sums = [sum(map(int, (count.text or "").split("+"))) for count in counts]
    numerator = sum(count * max(units) // unit for count, unit in zip(sums, units, strict=True))
    if max(units) in (1, 2, 4, 8, 16, 32) and numerator <= 64:
        return Meter(numerator, max(units))
    return meter_spanning(4 * numerator / max(units))
