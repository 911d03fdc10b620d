"""MIDI files that know their own score, and those that only seem to."""

import numpy as np
import pytest

from mtlm.io.midi.read import read_midi_take
from mtlm.music import Meter
from tests.hands.pieces import (
    ALBERTI,
    COMMON,
    OOM_PAH,
    TRIPLE,
    accompaniment,
    at_120,
    onsets,
    perform,
    rounded,
    rows_of,
    save,
    tune,
)


def written(result):
    return sorted(rows_of(result.notes))


@pytest.mark.parametrize("gate", [1, 0.95, 0.9, 0.8, 1 - 1 / 480])
@pytest.mark.parametrize("meter", ["3/4", "6/8"])
def test_an_export_keeps_its_metre_tempo_pickup_and_values(model, tmp_path, meter, gate):
    rows = [(2.5, 0.5, 67), *tune(TRIPLE, start=3)]
    path = save(tmp_path / "a.mid", [(q, gate * d, p) for q, d, p in rows], tempo=77, marks=[(0, meter)])
    result = model.transcribe(path)
    assert written(result) == rounded(rows) and set(result.notes.staff.tolist()) == {1}
    assert (str(result.meter), round(result.tempo), result.remarks) == (meter, 77, ())


@pytest.mark.parametrize("count", [3, 5, 6, 7, 8])
def test_tuplets_in_one_hand_keep_their_places(model, tmp_path, count):
    bars = [[1, *[1 / count] * count, 1], [2, 1]] * 4
    right, left = tune(bars), accompaniment(bars, [(n / 2, 0.5, n) for n in range(6)])
    result = model.transcribe(save(tmp_path / "a.mid", right, left, tempo=70, marks=[(0, "3/4")]))
    assert written(result) == sorted(rounded(right + left))


def test_changes_of_metre_and_key_are_kept_and_a_count_in_is_not(model, tmp_path):
    bars = COMMON + TRIPLE
    right, left = tune(bars, 73, 8), accompaniment(bars, OOM_PAH, 49, 8)
    marks = [(0, "4/4"), (0, "C#"), (40, "3/4"), (40, "Db")]
    result = model.transcribe(save(tmp_path / "a.mid", right, left, tempo=90, marks=marks))
    assert (result.meter, result.meter_changes) == (Meter(4, 4), ((32, Meter(3, 4)),))
    assert (result.key_fifths, result.key_changes) == (7, ((32, -5),))
    assert written(result) == sorted(rounded([(q - 8, d, p) for q, d, p in right + left]))


def test_before_a_late_first_metre_the_file_is_in_common_time(model, tmp_path):
    result = model.transcribe(save(tmp_path / "a.mid", tune(COMMON[:4] + TRIPLE), tempo=90, marks=[(16, "3/4")]))
    assert (result.meter, result.meter_changes) == (Meter(4, 4), ((16, Meter(3, 4)),))


def test_two_tracks_are_the_two_staves_even_where_the_hands_cross(model, tmp_path):
    right, left = tune(COMMON), [*accompaniment(COMMON, ALBERTI), (32, 1, 91)]
    notes = model.transcribe(save(tmp_path / "a.mid", left, right, tempo=90, marks=[(0, "4/4")])).notes
    assert sorted(rows_of(notes[notes.staff == 2])) == sorted(rounded(left))


def test_an_unasked_c_major_yields_to_the_notes(model, tmp_path):
    assert model.transcribe(save(tmp_path / "a.mid", tune(COMMON, 64), tempo=90, marks=[(0, "C")])).key_fifths == 4


def test_the_bars_of_a_file_that_states_no_metre_are_found(model, tmp_path):
    rows = [(0, 1, 67), *tune(TRIPLE * 2, start=1), *accompaniment(TRIPLE * 2, OOM_PAH, 43, 1)]
    result = model.transcribe(save(tmp_path / "a.mid", rows, tempo=130))
    assert result.meter == Meter(3, 4) and written(result) == sorted(rounded([(q + 2, d, p) for q, d, p in rows]))


def test_the_user_overrules_the_file(model, tmp_path):
    rows = tune(TRIPLE) + accompaniment(TRIPLE, OOM_PAH, 43)
    path = save(tmp_path / "a.mid", rows, tempo=140, marks=[(0, "4/4"), (0, "A")])
    result = model.transcribe(path, meter="3/4", key="C")
    assert (result.meter, result.key_fifths, written(result)) == (Meter(3, 4), 0, sorted(rounded(rows)))
    assert model.transcribe(path, meter="6/8", tempo=70).tempo == pytest.approx(70, abs=2)


@pytest.mark.parametrize("tempo", [92, 120])
@pytest.mark.parametrize("hands", [1, 2])
def test_a_take_played_to_the_click_is_on_the_file_s_beats(model, tmp_path, tempo, hands):
    rows, rng = (
        tune(COMMON * 2, start=1) + accompaniment(COMMON * 2, ALBERTI, start=1) * (hands - 1),
        np.random.default_rng(0),
    )
    played = [(q + rng.normal(-0.02, 0.03), d * rng.uniform(0.8, 1), p) for q, d, p in rows]
    result = model.transcribe(save(tmp_path / "a.mid", played, tempo=tempo, marks=[(0, "4/4")]))
    assert onsets(written(result)) == sorted(onsets(rows)) and round(result.tempo) == tempo


@pytest.mark.parametrize("tempo", [64, 72, 80, 90, 96, 100, 108, 144, 160, 180])
def test_a_take_at_another_tempo_is_not_on_a_default_grid(tmp_path, tempo):
    rows = tune(COMMON * 2) + accompaniment(COMMON * 2, ALBERTI)
    for take in (at_120(perform(rows, tempo)), [(q * 120 / tempo, d * 120 / tempo, p) for q, d, p in rows]):
        given, _ = read_midi_take(save(tmp_path / "a.mid", take, tempo=120, marks=[(0, "4/4"), (0, "C")]))
        assert (given.notes.score_onset_q, given.meter, given.tempo, given.key_fifths) == (None,) * 4


def test_no_real_performance_is_taken_for_one_on_the_grid(real_data):
    files = [file for name in ("hands", "rhythm") for file in real_data(name).glob("*.mid")]
    assert files and [file.name for file in files if read_midi_take(file)[0].tempo is not None] == []
