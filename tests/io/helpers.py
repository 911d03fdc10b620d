import struct
from fractions import Fraction
from xml.etree import ElementTree

import torch

from mtlm.music import Notes, Transcription

QUARTERS = {"breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": Fraction(1, 2)}
QUARTERS |= {name: Fraction(4, int(name[:-2])) for name in ("16th", "32nd", "64th", "128th")}


def double(values):
    return torch.tensor([float(value) for value in values], dtype=torch.float64)


def score(rows, tempo=120.0, **fields):
    """A transcription of (onset, length, pitch) rows in quarter notes."""
    onset, length, pitch = map(double, zip(*rows, strict=True))
    notes = Notes(onset * 60 / tempo, (onset + length) * 60 / tempo, pitch.long(), onset, length)
    return Transcription(notes, tempo=tempo, **fields)


def melody(values, start=0, pitch=67, **fields):
    return score([(start + sum(values[:n]), value, pitch) for n, value in enumerate(values)], **fields)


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
            notes = measure.findall("note")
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
    total, triplet, beams = 0, None, set()
    for note in notes:
        length = Fraction(int(note.findtext("duration")), divisions)
        total += length
        assert length > 0
        if note.find("rest[@measure]") is not None:
            continue
        if note.find("notations/tuplet[@type='start']") is not None:
            assert triplet is None
            triplet = 2 * QUARTERS[note.findtext("time-modification/normal-type")]
        written = QUARTERS[note.findtext("type")] * (Fraction(3, 2) if note.find("dot") is not None else 1)
        assert (triplet is not None) == (note.find("time-modification") is not None)
        assert length == written * (1 if triplet is None else Fraction(2, 3))
        if triplet is not None:
            triplet -= length
            assert (triplet == 0) == (note.find("notations/tuplet[@type='stop']") is not None)
            triplet = triplet or None
        assert beams == {beam.get("number") for beam in note.findall("beam") if beam.text in ("continue", "end")}
        beams = {beam.get("number") for beam in note.findall("beam") if beam.text in ("begin", "continue")}
    assert triplet is None and not beams
    return total
