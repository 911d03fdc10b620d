import random
import struct
from dataclasses import replace
from fractions import Fraction
from xml.etree import ElementTree

import torch

from mtlm.music import Meter, Notes, Transcription

QUARTERS = {"breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": Fraction(1, 2)}
QUARTERS |= {name: Fraction(4, int(name[:-2])) for name in ("16th", "32nd", "64th", "128th")}
SHORT = {"whole": "1", "half": "2", "quarter": "4", "eighth": "8", "16th": "16", "32nd": "32", "64th": "64", None: ""}


def double(values):
    return torch.tensor([float(value) for value in values], dtype=torch.float64)


def score(rows, tempo=120.0, **fields):
    """A transcription of (onset, length, pitch) rows in quarter notes."""
    onset, length, pitch = map(double, zip(*rows, strict=True))
    notes = Notes(onset * 60 / tempo, (onset + length) * 60 / tempo, pitch.long(), onset, length)
    return Transcription(notes, tempo=tempo, **fields)


def melody(values, start=0, pitch=67, **fields):
    return score([(start + sum(values[:n]), value, pitch) for n, value in enumerate(values)], **fields)


def piano(rows, **fields):
    """A transcription of (onset, length, pitch, staff, voice) rows, each with its marks or without."""
    piece = score([row[:3] for row in rows], **fields)
    staff, voice, marks = torch.tensor([(*row[3:], 0)[:3] for row in rows]).T
    notes = replace(piece.notes, staff=staff, voice=voice, marks=marks if marks.any() else None)
    return replace(piece, notes=notes)


def messy_score(seed):
    """Lines in any tuplets or none, which overlap themselves, with stray grace notes, marks, staves and voices."""
    rng = random.Random(seed)
    meters = [
        "2/4",
        "3/4",
        "4/4",
        "2/2",
        "3/8",
        "6/8",
        "9/8",
        "12/8",
        "5/4",
        "7/8",
        "9/16",
        "1/4",
        "6/4",
        "4/2",
        "5/32",
    ]
    meter, later = map(Meter.parse, rng.sample(meters, 2))
    rows, pitches = [], rng.sample(range(21, 109), 88)
    for _ in range(4):
        now, place, blur = rng.randrange(-2, 6) / 2, (rng.randint(1, 3), rng.randint(0, 5)), rng.choice([0, 0, 0.03])
        step = rng.choice([0.5, 1, 1, 1.5, 2]) / rng.choice([1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 12, 16])
        for _ in range(22):
            length = step * rng.choice([0, 1, 1, 1, 1, 1, 2, 3, 7, 3 * rng.random()])
            rows.append(
                (now + rng.gauss(0, blur), length, pitches.pop(), *place, rng.choice([0, 0, rng.randrange(128)]))
            )
            now += step * rng.choice([0, 1, 1, 1, 1, 2, 3])
    changes = {"meter_changes": ((rng.randrange(1, 16) / 2, later),), "key_changes": ((4, rng.randint(-7, 7)),)}
    piece = piano(rows, meter=meter, key_fifths=rng.randint(-7, 7), swing=seed % 2 == 0, **changes)
    return replace(piece, notes=replace(piece.notes, voice=None)) if seed % 5 == 0 else piece


def played(rows, sound=None, **fields):
    """A transcription of (onset, offset, pitch) rows in seconds."""
    onset, offset, pitch = map(double, zip(*rows, strict=True))
    return Transcription(Notes(onset, offset, pitch.long(), sound=sound), **fields)


def rows_of(notes):
    return [(round(note.onset_s, 4), round(note.offset_s, 4), note.pitch) for note in notes]


def score_rows(*transcriptions):
    notes = [note for transcription in transcriptions for note in transcription.notes]
    return sorted((round(note.score_onset_q, 4), round(note.score_duration_q, 4), note.pitch) for note in notes)


def smf(*tracks, kind=1, division=480):
    """A MIDI file from tracks of (ticks since the last event, bytes in hex)."""

    def delta(ticks):
        groups = [ticks >> shift & 0x7F for shift in (21, 14, 7, 0) if ticks >> shift or not shift]
        return bytes([group | 0x80 for group in groups[:-1]] + groups[-1:])

    bodies = [b"".join(delta(t) + bytes.fromhex(event) for t, event in [*track, (0, "ff2f00")]) for track in tracks]
    chunks = b"".join(b"MTrk" + struct.pack(">I", len(body)) + body for body in bodies)
    return b"MThd" + struct.pack(">IHHH", 6, kind, len(tracks), division) + chunks


def check_notation(path):
    """Assert that every voice fills every bar, that values match their types, and that all that opens is closed."""
    root = ElementTree.parse(path).getroot()
    for part in root.findall("part"):
        divisions, ties = int(part.findtext("measure/attributes/divisions")), set()
        for place, measure in enumerate(part):
            if (time := measure.find("attributes/time")) is not None:
                bar = Fraction(4 * int(time.findtext("beats")), int(time.findtext("beat-type")))
            notes = [note for note in measure.findall("note") if note.find("grace") is None]
            for note in notes:
                key = (note.findtext("voice"), *(element.text for element in note.findall("pitch/*")))
                kinds = [tie.get("type") for tie in note.findall("tie")]
                assert ("stop" in kinds) == (key in ties)
                (ties.add if "start" in kinds else ties.discard)(key)
            stems = [note for note in notes if note.find("chord") is None]
            voices = {note.findtext("voice") for note in stems}
            (length,) = {_check_voice([n for n in stems if n.findtext("voice") == v], divisions) for v in voices}
            assert length == bar or (place == 0 and measure.get("implicit") == "yes" and 0 < length < bar)
        assert not ties
    return root


def _check_voice(notes, divisions):
    total, tuplet, beams = 0, None, set()
    for note in notes:
        length = Fraction(int(note.findtext("duration")), divisions)
        total += length
        assert length > 0
        if note.find("rest[@measure]") is not None:
            continue
        if note.find("notations/tuplet[@type='start']") is not None:
            assert tuplet is None
            actual, normal, unit = (element.text for element in note.find("time-modification"))
            tuplet = int(normal) * QUARTERS[unit]
        written = QUARTERS[note.findtext("type")] * (Fraction(3, 2) if note.find("dot") is not None else 1)
        assert (tuplet is not None) == (note.find("time-modification") is not None)
        assert length == written * (1 if tuplet is None else Fraction(int(normal), int(actual)))
        if tuplet is not None:
            tuplet -= length
            assert (tuplet == 0) == (note.find("notations/tuplet[@type='stop']") is not None)
            tuplet = tuplet or None
        assert beams == {beam.get("number") for beam in note.findall("beam") if beam.text in ("continue", "end")}
        beams = {beam.get("number") for beam in note.findall("beam") if beam.text in ("begin", "continue")}
    assert tuplet is None and not beams
    return total


def shorthand(path):
    """The first part as text: r is a rest, ~ a tie, () a tuplet, [] a beam and | a bar line."""

    def symbol(note):
        def mark(sign, query):
            return sign * (note.find(query) is not None)

        beam = note.findtext("beam[@number='1']")
        before = "[" * (beam == "begin") + mark("(", "notations/tuplet[@type='start']") + mark("r", "rest")
        after = mark(".", "dot") + mark("~", "tie[@type='start']") + mark(")", "notations/tuplet[@type='stop']")
        return before + SHORT[note.findtext("type")] + after + "]" * (beam == "end")

    bars = check_notation(path).find("part")
    return " | ".join(" ".join(symbol(n) for n in bar.findall("note") if n.find("chord") is None) for bar in bars)
