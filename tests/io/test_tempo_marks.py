"""Sections at different tempos, from a MIDI file's events to the page."""

import pytest

from mtlm.io.midi.read import read_midi_take
from mtlm.music import Meter
from tests.io.helpers import check_notation, melody, smf


def marks_of(path):
    """The bar number, the quarter notes into that bar, and the tempo of each metronome mark."""
    part = check_notation(path).find("part")
    divisions = int(part.findtext(".//divisions"))
    return [
        (bar.get("number"), int(mark.findtext("offset", "0")) / divisions, float(mark.find("sound").get("tempo")))
        for bar in part
        for mark in bar.findall("direction[sound]")
    ]


def take_of(file, tempos, meters=()):
    """What is read from 48 quantised quarter notes, under `tempos` and `meters` (quarter note, value)."""
    events = [(q, f"ff5103{round(6e7 / tempo):06x}") for q, tempo in tempos]
    events = sorted(events + [(q, f"ff5804{beats:02x}021808") for q, beats in meters])
    conductor = [(round(480 * (q - before)), event) for (q, event), (before, _) in zip(events, [(0, ""), *events])]  # noqa: B905
    return read_midi_take(file(smf(conductor, [(0, "903c40"), (480, "803c40")] * 48), ".mid"))[0]


def test_each_section_has_its_metronome_mark(written):
    marks = ((0, 66), (8, 132), (14.5, 90), (400, 50))
    path = written(melody([1] * 17, start=3, tempo=100, tempo_marks=marks))
    assert marks_of(path) == [("0", 0, 66), ("2", 0, 132), ("3", 2.5, 90)]


@pytest.mark.parametrize(
    ("tempos", "sections"),
    [
        ([(0, 70), (16, 140), (32, 70)], ((0, 70), (16, 140), (32, 70))),
        ([(0, 100), (20, 90), (21, 80), (22, 70), (24, 60)], ((0, 100), (24, 60))),
        ([(0, 100), (23, 30), (24, 100)], ()),
        ([(q, 100 + 5 * (q % 3)) for q in range(48)], ()),
    ],
    ids=["sections", "ritardando", "pause", "tracked"],
)
def test_only_a_stated_tempo_that_holds_is_a_mark(file, tempos, sections):
    assert take_of(file, tempos).tempo_marks == sections


def test_bars_of_one_beat_are_no_metre_but_may_be_a_pick_up(file):
    assert take_of(file, [(0, 90)], [(0, 1)]).meter is None
    take = take_of(file, [(0, 90), (25, 120)], [(0, 1), (1, 3)])
    assert (take.meter, take.tempo_marks) == (Meter(3, 4), ((0, 90), (27, 120)))
