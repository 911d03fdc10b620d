"""Written music, for training: each staff's notes in score time."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import torch

from mtlm.errors import InputError
from mtlm.io.bars import COMMON_TIME, meter_spanning
from mtlm.io.files import MAX_QUARTERS, AnyPath, library_cause
from mtlm.io.midi_read import MIDI_SUFFIXES, read_midi_score
from mtlm.io.xml_tree import read_xml
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.spelling import named_pitch
from mtlm.music.tempo import TempoMap

SCORE_SUFFIXES = (".musicxml", ".xml", ".mxl")

# Notation programs round the durations of odd tuplets, so times agree only to about this many quarter notes.
_SLACK = 0.03


@dataclass
class _Bar:
    """What the parts together say of one measure. Times are in quarter notes."""

    length: float = 0.0
    meter: Meter | None = None
    tempos: dict[float, float] = field(default_factory=dict)
    start: float = 0.0


@dataclass(slots=True)
class _Head:
    """One note head, `offset` quarter notes into its bar."""

    bar: _Bar
    offset: float
    length: float
    pitch: int
    staff: str
    tied: bool


def read_score(path: AnyPath) -> list[Transcription]:
    """Read MusicXML or quantised MIDI: one transcription for each pitched staff or track, titled by its name.

    Pitches are as they sound, tied notes are joined, grace notes are left out, and repeats are not unfolded. A
    pick-up lies late in the first bar. A later bar of irregular length gets a metre of its own in `meter_changes`.
    """
    path = Path(path)
    if path.suffix.lower() in MIDI_SUFFIXES:
        return read_midi_score(path)
    root = read_xml(path)
    if root.tag not in ("score-partwise", "score-timewise"):
        raise InputError(f"{path}: is XML, but not a MusicXML score")
    try:
        staves = _read_staves(root)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, LookupError, ArithmeticError) as error:
        raise InputError(f"{path}: the MusicXML is not valid ({library_cause(error)})") from error
    if not staves:
        raise InputError(f"{path}: holds no pitched notes")
    return staves


def _read_staves(root: Element) -> list[Transcription]:
    measures: dict[str | None, list[Element]] = defaultdict(list)
    for part in root.findall("part"):
        measures[part.get("id")] += part.findall("measure")
    for part in root.findall("measure/part"):  # A time-wise score nests the other way round.
        measures[part.get("id")].append(part)
    bars = [_Bar() for _ in range(max(map(len, measures.values()), default=0))]
    parts = {part: _read_part(elements, bars) for part, elements in measures.items()}
    meters = _lay_out(bars)
    tempos = TempoMap({bar.start + offset: tempo for bar in bars for offset, tempo in bar.tempos.items()})
    names = {part.get("id"): " ".join(part.findtext("part-name", "").split()) for part in root.iter("score-part")}
    staves = []
    for part_id, (heads, fifths) in parts.items():
        rows_by_staff = _join_ties(heads)
        for staff, rows in sorted(rows_by_staff.items()):
            onset, pitch, end = torch.tensor(sorted(rows), dtype=torch.float64).T.contiguous()
            notes = Notes(tempos.seconds(onset), tempos.seconds(end), pitch.long(), onset, end - onset)
            name = names.get(part_id) or str(part_id)
            staves.append(
                Transcription(
                    notes,
                    meter=meters[0][1],
                    meter_changes=tuple(meters[1:]),
                    tempo=tempos.mean(float(onset[0]), float(end.max())),
                    key_fifths=fifths,
                    title=name if len(rows_by_staff) == 1 else f"{name}, staff {staff}",
                )
            )
    return staves


def _read_part(measures: list[Element], bars: list[_Bar]) -> tuple[list[_Head], int | None]:
    """A part's note heads and its first key signature at concert pitch. Fills in `bars` on the way."""
    heads: list[_Head] = []
    divisions, transposition, fifths = 1.0, 0, None
    for measure, bar in zip(measures, bars, strict=False):
        now = onset = 0.0
        for element in measure:
            if element.tag in ("note", "forward", "backup"):
                length = float(element.findtext("duration") or 0) / divisions
                if not 0 <= length <= MAX_QUARTERS:
                    raise InputError(f"measure {measure.get('number', '?')[:9]} has a duration of {length:g} quarters")
                if element.find("chord") is None:
                    onset, now = now, max(0.0, now - length) if element.tag == "backup" else now + length
                    bar.length = max(bar.length, now)
                pitch = element.find("pitch")
                if pitch is not None and length > 0 and element.find("cue") is None:
                    ties = (*element.findall("tie"), *element.iter("tied"))
                    tied = any(tie.get("type") in ("start", "continue") for tie in ties)
                    staff = element.findtext("staff", "1").strip()
                    heads.append(_Head(bar, onset, length, _midi_number(pitch, transposition), staff, tied))
            elif element.tag == "attributes":
                divisions = float(element.findtext("divisions") or divisions)
                bar.meter = bar.meter or _meter(element.find("time"))
                if (transpose := element.find("transpose")) is not None:
                    octaves = int(transpose.findtext("octave-change") or 0)
                    transposition = round(float(transpose.findtext("chromatic") or 0)) + 12 * octaves
                if fifths is None and (written := element.findtext("key/fifths")):
                    fifths = int(written) + (7 * transposition + 6) % 12 - 6
                    fifths = fifths if abs(fifths) <= 7 else (fifths + 6) % 12 - 6
            else:
                for sound in element.iter("sound"):
                    if 1 <= (tempo := float(sound.get("tempo") or 0)) <= 10_000:
                        bar.tempos[now] = tempo
    return heads, fifths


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


def _lay_out(bars: list[_Bar]) -> list[tuple[float, Meter]]:
    """Set each bar's start, and give the metres with the score times at which they start."""
    meters: list[tuple[float, Meter]] = []
    written, now, second_half = COMMON_TIME, 0.0, False
    for number, (bar, following) in enumerate(zip(bars, [*bars[1:], None], strict=False)):
        if second_half:
            bar.start, second_half = now - bar.length, False
            continue
        bar.start = now
        written = meter = bar.meter or written
        missing = written.bar_q - bar.length
        if missing > _SLACK and bar.length > _SLACK and following is not None:
            if number == 0:
                bar.start = missing
            elif abs(following.length - missing) < _SLACK and following.meter in (None, written):
                second_half = True  # A repeat sign or a line break cuts this bar in two.
            else:
                meter = meter_spanning(bar.length - _SLACK)
        elif missing < -_SLACK:
            meter = meter_spanning(bar.length - _SLACK)
        if not meters or meter != meters[-1][1]:
            meters.append((now, meter))
        now += meter.bar_q
    if now > MAX_QUARTERS:
        raise InputError(f"is longer than the limit of {MAX_QUARTERS:,} quarter notes")
    return meters


def _join_ties(heads: list[_Head]) -> dict[str, list[list[float]]]:
    """Each staff's notes as [onset, pitch, end]. A tie may cross voices and staves."""
    staves: dict[str, list[list[float]]] = defaultdict(list)
    open_ties: dict[tuple[int, str], list[float]] = {}
    for head in sorted(heads, key=lambda head: head.bar.start + head.offset):
        onset = _snap(head.bar.start + head.offset)
        for key in ((head.pitch, head.staff), (head.pitch, "2" if head.staff == "1" else "1")):
            if key in open_ties and math.isclose(open_ties[key][2], onset, abs_tol=_SLACK):
                row = open_ties.pop(key)
                break
        else:
            row = [onset, head.pitch, onset]
            staves[head.staff].append(row)
        row[2] = _snap(onset + head.length)
        if head.tied:
            open_ties[head.pitch, head.staff] = row
    return staves


def _snap(time: float) -> float:
    """Remove the error of summing floats, so that notes that start together compare equal."""
    return round(time * 161_280) / 161_280
