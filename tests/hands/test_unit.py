"""The written unit of slow takes, the tempo marks of played ones, and odd metres."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from mtlm.io.bars import bars_of
from mtlm.io.write import write_transcription
from mtlm.music import Meter, Transcription
from mtlm.systems.hands import HandsWeights, TwoHandTranscriber
from mtlm.systems.keyboard.takes import Hints, read_take
from mtlm.systems.keyboard.tempo_marks import with_played_tempi
from mtlm.systems.keyboard.unit import in_usual_unit
from tests.hands.pieces import ALBERTI, COMMON, TRIPLE, accompaniment, found, perform, score_of, tune

BARS = [[1, 1, 1], [1, 0.5, 0.5, 1], [1, 1, 1], [2, 1]] * 4
HELD_CHORD = [(0, 3, step) for step in (0, 2, 4)]
EASY = tune(BARS) + accompaniment(BARS, HELD_CHORD)


@pytest.fixture(scope="module")
def model():
    return TwoHandTranscriber()


@pytest.fixture(scope="module")
def easy(model):
    """A slow, plain piece in 3/4 as it was played, and its evidence as if the networks had chosen 3/8 unasked."""
    played = perform(EASY, tempo=100)
    with torch.no_grad():
        evidence = model.observe([played], meter="3/8", tempo=50)
    return played, replace(evidence, takes=(read_take(played, Hints(), None),))


def written(model, evidence, **corrections):
    with torch.no_grad():
        return model.write(model(model.correct(evidence, **corrections)))[0]


def halved(bars, figure, meter, tempo):
    """A decoded score in half the values of `bars`."""
    right, left = (
        [(q / 2, length / 2, p) for q, length, p in rows] for rows in (tune(bars), accompaniment(bars, figure))
    )
    return replace(score_of(right, left, meter), tempo=tempo)


def take_of(score, meter=None, tempo=None):
    return read_take(score.notes, Hints.of(meter, tempo, None, None, None), None)


@pytest.mark.parametrize(
    ("bars", "figure", "short", "long"), [(TRIPLE, HELD_CHORD, "3/8", "3/4"), (COMMON, ALBERTI, "2/4", "4/4")]
)
def test_only_slow_bars_get_long_values(bars, figure, short, long):
    slow = halved(bars, figure, short, tempo=45)
    result = in_usual_unit(slow, take_of(slow))
    assert (str(result.meter), result.tempo) == (long, 90)
    assert torch.equal(result.notes.score_onset_q, 2 * slow.notes.score_onset_q)
    assert torch.equal(result.notes.score_duration_q, 2 * slow.notes.score_duration_q)

    quick = replace(slow, tempo=120)
    assert in_usual_unit(quick, take_of(quick)) is quick


@pytest.mark.parametrize("told", [{"meter": "3/8"}, {"tempo": 45}])
def test_what_is_told_stays(told):
    slow = halved(TRIPLE, HELD_CHORD, "3/8", tempo=45)
    assert in_usual_unit(slow, take_of(slow, **told)) is slow


@pytest.mark.parametrize("corrections", [{}, {"shortest": "1/8"}, {"tempo_from": {15: 100}}])
def test_an_easy_piece_is_written_as_printed_and_stays_so(model, easy, corrections):
    played, evidence = easy
    result = written(model, evidence, **corrections)
    assert result.meter == Meter(3, 4)
    assert result.tempo == pytest.approx(100, rel=0.05)
    assert found(result, played).score_onset_q.tolist() == [row[0] for row in EASY]
    assert [line_q for line_q, _ in result.bar_confidence] == [bar.start_q for bar in bars_of(result)]


def test_a_marked_bar_line_holds_in_the_doubled_values(model, easy):
    played, evidence = easy
    marked = [row[0] for row in EASY].index(25)
    result = written(model, evidence, bars_at=[float(played.onset_s[0]), float(played.onset_s[marked])])
    assert Meter(3, 4) in [bar.meter for bar in bars_of(result)]
    assert float(found(result, played).score_onset_q[marked]) in [bar.start_q for bar in bars_of(result)]


def test_a_metre_that_is_given_from_the_start_is_not_doubled(model, easy):
    assert written(model, easy[1], meter_from={0: "3/8"}).meter == Meter(3, 8)


def played_at(bar_tempi):
    """A score of 4/4 bars, each played at its own tempo."""
    bars = [COMMON[0]] * len(bar_tempi)
    notes = score_of(tune(bars), accompaniment(bars, ALBERTI), "4/4").notes
    lines_s = np.r_[0, np.cumsum(240 / np.array(bar_tempi))]
    onset_s = torch.from_numpy(np.interp(notes.score_onset_q.numpy() / 4, np.arange(len(lines_s)), lines_s))
    return Transcription(replace(notes, onset_s=onset_s, offset_s=onset_s + 0.1), Meter(4, 4))


def test_each_section_gets_its_tempo():
    marks = with_played_tempi(played_at([120] * 12 + [70] * 6 + [120] * 12)).tempo_marks
    assert np.array(marks) == pytest.approx(np.array([(0, 120), (48, 70), (72, 120)]), rel=0.01)


@pytest.mark.parametrize(
    "bar_tempi",
    [
        90 * np.exp(0.2 * np.sin(np.arange(48) / 2)),
        np.geomspace(70, 120, 48),
        [90] * 12 + [30] + [90] * 12,
        [90] * 24 + [75, 60, 45],
        [60] * 3 + [120] * 3,
    ],
    ids=["rubato", "accelerando", "pause", "closing ritardando", "too short"],
)
def test_no_mark_without_a_lasting_step(bar_tempi):
    assert with_played_tempi(played_at(bar_tempi)).tempo_marks == ()


def test_a_played_change_of_tempo_is_marked(model):
    rows = tune(COMMON * 2) + accompaniment(COMMON * 2, ALBERTI)
    played = perform(rows, tempo=80, warp=lambda q: np.minimum(q, 32) + np.maximum(q - 32, 0) / 1.4)
    marks = model.transcribe(played, meter="4/4", tempo=95).tempo_marks
    assert np.array(marks) == pytest.approx(np.array([(0, 80), (32, 112)]), rel=0.05)


def test_the_fit_learns_that_slow_bars_have_long_values(tmp_path, run_script):
    for meter, scale, tempo in (("3/8", 0.5, 120), ("3/4", 1, 90)):
        parts = (tune(BARS * 2), accompaniment(BARS * 2, HELD_CHORD))
        right, left = ([(q * scale, length * scale, p) for q, length, p in rows] for rows in parts)
        write_transcription(replace(score_of(right, left, meter), tempo=tempo), tmp_path / f"{tempo}.musicxml")
    assert re.search(r"3/8: 2 examples, accuracy 1.000, weights \[\S+ -", run_script("fit_unit.py", f"root={tmp_path}"))


@pytest.mark.parametrize(("meter", "values", "tempo"), [("5/4", [2, 1, 1, 1], 132), ("7/4", [2, 2, 1, 1, 1], 150)])
@pytest.mark.parametrize("is_told", [True, False])
def test_an_odd_metre_and_its_tempo_are_found(model, meter, values, tempo, is_told):
    bars = [values] * 10
    figure = [(0, 1, -7), *((beat, 1, step) for beat in range(1, sum(values)) for step in (2, 4))]
    rows = tune(bars) + accompaniment(bars, figure, tonic=55)
    played = perform(rows, tempo=tempo)
    result = model.transcribe(played, meter=meter if is_told else None)
    assert str(result.meter) == meter
    assert found(result, played).score_onset_q.tolist() == [row[0] for row in rows]


def test_a_slow_and_narrow_take_is_written_in_quarter_notes():
    """The same prior leaves the take alone if it spans a concert piece's compass."""
    narrow, wide = (
        perform(tune(BARS, tonic) + accompaniment(BARS, HELD_CHORD, 132 - tonic - 12), 70) for tonic in (64, 88)
    )
    plain, strong = (TwoHandTranscriber(weights=HandsWeights(long_values=weight)) for weight in (-10, 10))
    with torch.no_grad():
        bars_q = [[model.observe([take]).meters[0][0].bar_q for model in (plain, strong)] for take in (narrow, wide)]
    result = strong.transcribe(narrow)
    assert (str(result.meter), round(result.tempo / 70)) == ("3/4", 1)
    assert bars_q[0][0] != bars_q[0][1] and bars_q[1][0] == bars_q[1][1]
