"""Free takes, through the default rhythm system."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import mtlm
from mtlm.datasets.rhythm import PlayedPieces
from mtlm.io import read_notes, read_piano_score
from mtlm.metrics.rhythm import score
from mtlm.music import Beats, Mark, Meter, Notes, Transcription
from tests.hands.pieces import (
    ALBERTI,
    COMMON,
    OOM_PAH,
    TRIPLE,
    accompaniment,
    at_120,
    found,
    joined,
    onsets,
    perform,
    rounded,
    rows_of,
    save,
    tune,
)

EXAMPLE = Path(mtlm.__file__).parent / "example"
KNOWN = {"meter": "4/4", "tempo": 100}


def test_the_bundled_waltz_is_readable_with_nothing_given(model, tmp_path):
    result, true = model.transcribe(EXAMPLE / "waltz.mid"), read_notes(EXAMPLE / "waltz.csv")
    figures = score(result, Transcription(true, Meter(3, 4)))
    assert (result.meter, result.key_fifths, figures["downbeat_f"], figures["readable"]) == (Meter(3, 4), 1, 1, 1)
    assert result.notes.score_onset_q[0] == 2 and (result.notes.score_duration_q == 0).sum() == 3
    assert figures["wrong_intervals"] == 0  # though the player hesitates after the 8th of the first bar
    (written,) = read_piano_score(result.save(tmp_path / "waltz.musicxml"))
    assert sorted(rows_of(written.notes)) == sorted(rows_of(result.notes))
    header = result.save(tmp_path / "waltz.csv").read_text().splitlines()[0]
    assert header.endswith("score_duration_q,cents,confidence,staff,voice,velocity")


def test_a_tune_keeps_its_lengths_and_staff_over_a_figure_that_crosses_middle_c(model):
    right, left = tune(COMMON, 79), accompaniment(COMMON, ALBERTI, 57)
    notes = found(model.transcribe(played := perform(right + left), **KNOWN), played)
    assert rows_of(notes[: len(right)]) == rounded(right) and onsets(rows_of(notes[len(right) :])) == onsets(left)
    assert notes.staff.tolist() == [1] * len(right) + [2] * len(left)


def test_pitches_may_come_as_floats(model):
    played = perform(tune(COMMON) + accompaniment(COMMON, ALBERTI))
    floats = replace(played, pitch=played.pitch.double())
    assert rows_of(model.transcribe(floats).notes) == rows_of(model.transcribe(played).notes)


def test_a_held_bass_is_long(model):
    left = accompaniment(COMMON, [(0, 4, 0)])
    played = perform(left + tune(COMMON))
    assert rows_of(found(model.transcribe(played, **KNOWN), played)[: len(left)]) == rounded(left)


def test_notes_that_ring_until_the_pedal_lifts_are_8ths(model, tmp_path):
    rows = accompaniment(COMMON, [(n / 2, 0.5, step) for n, step in enumerate((0, 4, 7, 9, 11, 14, 16, 18))])
    played = perform([(q, 4 - q % 4, pitch) for q, _, pitch in rows], 84, held=0.99)
    played = replace(played, offset_s=played.offset_s[::8].repeat_interleave(8))
    pedal = [(2 * time, down) for note in played[::8] for time, down in ((note.onset_s + 0.1, 1), (note.offset_s, 0))]
    result = model.transcribe(save(tmp_path / "take.mid", at_120(played), pedal=pedal), meter="4/4", tempo=84)
    assert rows_of(found(result, played))[:-1] == rounded(rows)[:-1]


def test_the_bar_lasts_through_a_ritardando_and_a_fermata(model):
    rows = tune(COMMON) + accompaniment(COMMON, ALBERTI)
    played = perform(rows, warp=lambda q: q + (q - 24).clip(0) ** 2 / 24 + 1.5 * (q > 15.7))
    assert onsets(rows_of(found(model.transcribe(played, meter="4/4", tempo=90), played))) == onsets(rows)


@pytest.mark.parametrize("left", [[], accompaniment(COMMON, ALBERTI)], ids=["melody", "two hands"])
def test_grace_notes_and_a_trill_move_no_other_note(model, left):
    rows = tune(COMMON) + left
    played, trilled = perform(rows), 4
    graces = played[torch.tensor([1, 12, 19])]
    graces = replace(graces, onset_s=graces.onset_s - 0.08, offset_s=graces.onset_s - 0.005, pitch=graces.pitch + 2)
    starts = played.onset_s[trilled] + 0.078 * torch.arange(1, 15)
    shake = Notes(
        starts, starts + 0.065, played.pitch[trilled] + 2 * (torch.arange(1, 15) % 2), velocity=torch.full((14,), 65)
    )
    played.offset_s[trilled] = starts[0]
    result = model.transcribe(joined(played, graces, shake), **KNOWN)
    notes = found(result, played)
    assert onsets(rows_of(notes)) == onsets(rows) and len(result.notes) == len(rows) + 3
    assert rows_of(found(result, graces)) == [(rows[n][0], 0, rows[n][2] + 2) for n in (1, 12, 19)]
    assert (notes[trilled].marks, notes[trilled].score_duration_q) == (Mark.TRILL, 2)
    assert left or set(result.notes.staff.tolist()) == {1}


def test_a_grace_note_that_is_crushed_into_its_chord_makes_no_cluster(model):
    rows = tune(COMMON) + accompaniment(COMMON, ALBERTI)
    played = perform(rows)
    graces = played[torch.tensor([1, 12, 19])]
    graces = replace(graces, onset_s=graces.onset_s - 0.025, offset_s=graces.onset_s + 0.02, pitch=graces.pitch - 1)
    result = model.transcribe(joined(played, graces), **KNOWN)
    assert rows_of(found(result, graces)) == [(rows[n][0], 0, rows[n][2] - 1) for n in (1, 12, 19)]


def test_a_rolled_chord_is_one_chord(model):
    left = accompaniment(COMMON, [(0, 4, step) for step in (0, 4, 7, 9)], 43)
    played = perform(left + tune(COMMON, 79))
    played.onset_s[: len(left)] += 0.045 * (torch.arange(len(left)) % 4 - 3)
    notes = found(model.transcribe(played, **KNOWN), played)[: len(left)]
    assert onsets(rows_of(notes)) == onsets(left) and (notes.marks & Mark.ROLLED.value > 0).double().mean() > 0.8


@pytest.mark.parametrize("share", [0.5, 0.6, 0.66])
@pytest.mark.parametrize("hands", [1, 2])
def test_swing_is_even_8ths_with_a_mark(model, share, hands, tmp_path):
    bars = [[1, 0.5, 0.5, 0.5, 0.5, 1], [0.5] * 6 + [1], [0.5, 0.5, 1, 0.5, 0.5, 1], [4]] * 2
    rows = tune(bars) + accompaniment(bars, [(n, 1, step) for n, step in enumerate((0, 2, 4, 2))]) * (hands - 1)
    played = perform(rows, 126, warp=lambda q: q + (share - 0.5) * (q % 1 > 0))
    result = model.transcribe(played, meter="4/4", tempo=126, pickup=0)
    assert onsets(rows_of(found(result, played))) == onsets(rows)
    assert result.swing == (share > 0.5) == ("Swing" in result.save(tmp_path / "a.musicxml").read_text())


def test_the_key_signature_changes_where_the_music_settles(model):
    parts = [(0, 0), (32, 0), (64, 0), (96, 4), (128, 4), (160, 4), (192, 4)]
    rows = [row for q, up in parts for row in tune(COMMON, 72 + up, q) + accompaniment(COMMON, ALBERTI, 48 + up, q)]
    result = model.transcribe(perform(rows), **KNOWN)
    assert (result.key_fifths, result.key_changes) == (0, ((96, 4),))


@pytest.mark.parametrize("hands", [1, 2])
def test_the_user_s_key_and_pickup_are_written(model, hands):
    played = perform(tune(TRIPLE) + accompaniment(TRIPLE, OOM_PAH) * (hands - 1))
    plain, told = (model.transcribe(played, meter="3/4", **given) for given in ({}, {"key": "Dm", "pickup": "1/2"}))
    assert told.key_fifths == -1 and told.notes.score_onset_q[0] == 2.5
    assert told.notes.score_onset_q.diff().tolist() == pytest.approx(plain.notes.score_onset_q.diff().tolist())
    for wrong, cause in (({"pickup": 3}, "fills a bar"), ({"pickup": "x"}, "quarter notes"), ({"key": "H"}, "a key")):
        with pytest.raises(mtlm.InputError, match=cause):
            model.transcribe(played, meter="3/4", **wrong)


def test_the_user_s_beats_give_the_bars_even_against_the_music(model):
    rows = tune(COMMON) + accompaniment(COMMON, ALBERTI)
    played, taps = perform(rows), perform([(q, 1, 60) for q in range(32)], seed=1).onset_s
    result = model.transcribe(played, beats=Beats(taps, torch.tensor([3, *[1, 2, 3] * 5, 1, 2, *[1, 2, 3] * 4, 1, 2])))
    assert onsets(rows_of(found(result, played))) == [q - 1 for q in onsets(rows)]
    assert (result.meter, result.meter_changes) == (Meter(3, 4), ((15, Meter(2, 4)), (17, Meter(3, 4))))
    assert onsets(rows_of(found(model.transcribe(played, beats=taps), played))) == onsets(rows)
    with pytest.raises(mtlm.InputError, match="outside the notes"):
        model.transcribe(played, beats=taps + 100)


@pytest.mark.parametrize("meter", ["5/4", "7/8", "4/2", "6/4", "3/16"])
def test_a_metre_that_is_never_chosen_can_be_given(model, meter, tmp_path):
    result = model.transcribe(perform(tune(COMMON) + accompaniment(COMMON, ALBERTI)), meter=meter)
    (written,) = read_piano_score(result.save(tmp_path / "a.musicxml"))
    assert str(written.meter) == meter and len(written.notes) == len(result.notes)


@pytest.mark.parametrize("seed", range(12))
def test_any_notes_give_a_score_that_holds_them(model, seed, tmp_path):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([3, 5, 40]))
    onset_s = np.r_[0, 1 + rng.exponential(rng.choice([0.02, 0.3, 20]), count - 1).cumsum()]
    columns = (onset_s, onset_s + rng.exponential(1, count), rng.integers(0, 128, count))
    result = model.transcribe(Notes(*map(torch.from_numpy, columns)), alternatives=2)
    assert count / 2 < len(result.notes) <= count and (result.notes.score_duration_q >= 0).all()
    assert ((result.notes.confidence >= 0) & (result.notes.confidence <= 1)).all()
    for ending in ("musicxml", "mid", "csv"):
        assert result.save(tmp_path / f"a.{ending}").stat().st_size


def test_real_performances(model, real_data):
    corpus = PlayedPieces(real_data("hands"))
    pieces = [corpus.load(name) for name in corpus.names()[::9]]
    results = mtlm.transcribe_batch([piece.source for piece in pieces], model)
    figures = [score(result, piece.reference) for result, piece in zip(results, pieces, strict=True)]
    means = {name: np.mean([each[name] for each in figures]) for name in figures[0]}
    assert means["wrong_intervals"] < 0.1 and means["wrong_staff"] < 0.12 and means["downbeat_f"] > 0.65
