"""Chords on a lead sheet's beats, its tempo marks, and charts with no melody."""

from dataclasses import replace
from itertools import pairwise
from xml.etree import ElementTree

import pytest
import torch

from mtlm.music import Beats, Chord, Meter, Transcription
from mtlm.systems import Viterbi
from mtlm.systems.result import Result
from mtlm.systems.singing import SungMelodyTranscriber
from mtlm.systems.singing.chart import on_beats, with_chart
from tests.singing.songs import TUNE, beats_of, clean_contour, written


def spans(*starts):
    """Chords from (time, label) pairs, of which the last gives the end."""
    return tuple(Chord(start, stop, label) for (start, label), (stop, _) in pairwise(starts))


def test_chords_change_on_beats_and_rather_on_strong_ones():
    # G is pushed by an 8th, E minor flickers for half a beat, F comes late, and D minor has the last beat of its bar.
    heard = [(0, "C:maj"), (3.5, "G:maj"), (5.2, "E:min"), (5.7, "G:maj"), (8.6, "F:maj"), (10.9, "D:min")]
    chords = on_beats(spans(*heard, (12.1, "C:maj"), (15.5, "")), beats_of([4] * 4, tempo=60))
    assert chords == spans((0, "C:maj"), (4, "G:maj"), (8, "F:maj"), (11, "D:min"), (12, "C:maj"), (15.5, ""))


def test_chords_are_spelled_in_the_key_of_their_bar():
    chords = spans((0, "F#:maj"), (4.8, "C#:maj/3"), (9.6, "Gb:maj"), (14.4, "Db:min7"), (19.2, ""))
    score = Transcription(written(TUNE), Meter(4, 4), tempo=100, key_fifths=-4, chords=chords, beats=beats_of([4] * 8))
    labels = [chord.label for chord in with_chart(replace(score, key_changes=((16.0, 4),))).chords]
    assert labels == ["Gb:maj", "Db:maj/3", "F#:maj", "C#:min7"]


def test_a_new_tempo_gets_its_mark():
    rows = [(onset + 32 * verse, *rest) for verse in range(2) for onset, *rest in TUNE]
    contour, beats = clean_contour(rows), beats_of([4] * 17)

    def faster(time_s):
        return time_s - (time_s - 19.2).clamp_min(0) * (1 - 1 / 1.3)

    contour, beats = (replace(each, time_s=faster(each.time_s)) for each in (contour, beats))
    marks = SungMelodyTranscriber().transcribe(contour, Viterbi(), beats=beats).tempo_marks
    assert marks == ((0, pytest.approx(100, abs=2)), (32, pytest.approx(130, abs=2)))


@pytest.mark.parametrize("suffix", [".musicxml", ".mid", ".csv", ".wav", ".html"])
def test_a_chart_with_no_notes_is_written_on_its_bars(tmp_path, suffix):
    beats = Beats(0.2 + 0.5 * torch.arange(13.0).double(), torch.arange(2, 15) % 3 + 1)
    chords = spans((0, "N"), (0.7, "C:maj"), (3.7, "F:maj"), (5.2, "G:7"), (6.6, ""))
    chart = Result(written(TUNE)[:0], Meter(3, 4), tempo=120, chords=chords, beats=beats)
    path = chart.save(tmp_path / f"chart{suffix}")
    torch.testing.assert_close(chart.score_beats().time_s[:3], beats.time_s[1:4])
    if suffix == ".musicxml":
        bars = ElementTree.parse(path).iter("measure")
        assert [bar.findtext(".//root-step") for bar in bars] == ["C", None, "F", "G"]
