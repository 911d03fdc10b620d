"""Corrections of piano scores and of single lines. Each test runs on both systems where both have the behaviour."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

from mtlm.cli import main
from mtlm.errors import InputError
from mtlm.io import read_notes
from mtlm.io.bars import bars_of
from mtlm.music import Beats, Meter
from mtlm.music.pulse import VALUES, Pulse
from mtlm.pipelines import RhythmTranscriber
from mtlm.systems.hands import HandsEvidence, HandsReading
from mtlm.systems.hands.slips import FirstReading, find_slips
from mtlm.systems.keyboard.bar_lines import ODD_BAR_COST
from tests.hands.pieces import ALBERTI, COMMON, OOM_PAH, TRIPLE, accompaniment, at_120, found, perform, save, tune

both = pytest.mark.parametrize("hands", [True, False], ids=["two hands", "line"])


@pytest.fixture(scope="module")
def model():
    return RhythmTranscriber()


def piece(bars, hands, start=0):
    """Rows of a tune in `bars`, over an accompaniment if it is for two `hands`."""
    rows = tune(bars, start=start)
    for index, values in enumerate(bars if hands else ()):
        figure = (
            OOM_PAH
            if sum(values) == 3
            else [row for row in ALBERTI * 2 if row[0] < sum(values)][: 2 * int(sum(values))]
        )
        line = start + sum(map(sum, bars[:index]))
        rows += [(line + at, length, pitch) for at, length, pitch in accompaniment([values], figure)]
    return rows


def time_of(rows, played, quarters):
    return float(played.onset_s[[row[0] for row in rows].index(quarters)])


def downbeats(result, rows, played):
    """The true score times of the notes that are written on bar lines."""
    lines = {bar.start_q for bar in bars_of(result)}
    written = found(result, played).score_onset_q.tolist()
    return sorted({row[0] for row, onset_q in zip(rows, written, strict=True) if onset_q in lines})


def has_true_values(result, rows, played, factor=1):
    error = found(result, played).score_onset_q - factor * torch.tensor([row[0] for row in rows])
    return bool(error.max() - error.min() < 1e-6)


@both
def test_a_mark_that_agrees_changes_nothing(model, hands):
    rows = piece(COMMON, hands)
    played = perform(rows)
    plain = model.transcribe(played, meter="4/4")
    marked = model.transcribe(played, meter="4/4", bars_at=[time_of(rows, played, 16) + 0.05])
    assert list(marked.notes.score_onset_q) == list(plain.notes.score_onset_q)
    assert list(marked.notes.score_duration_q) == list(plain.notes.score_duration_q)
    assert marked.meter_changes == ()


@both
def test_the_bars_after_a_mark_follow_it(model, hands):
    rows = piece([[1, 0.5, 0.5, 1, 1]] * 8, hands)
    played = perform(rows)
    result = model.transcribe(played, meter="4/4", tempo=100, bars_at=[time_of(rows, played, 2)])
    assert has_true_values(result, rows, played)
    assert [line for line in downbeats(result, rows, played) if line] == list(range(2, 32, 4))


@both
@pytest.mark.parametrize("odd", [[1, 1], [1, 1, 1, 1, 1]], ids=["short", "long"])
def test_marks_make_an_odd_bar_and_keep_the_others(model, hands, odd):
    bars = [*COMMON[:3], odd, *COMMON[:3], *COMMON[:3]]
    rows = tune(bars)
    lines = np.cumsum([0, *map(sum, bars)])[:-1].tolist()
    if hands:
        rows += [(quarter, 1, 43 if quarter in lines else 55) for quarter in range(int(sum(map(sum, bars))))]
    played = perform(rows)
    marks = [time_of(rows, played, line) for line in lines[3:5]]
    result = model.transcribe(played, meter="4/4", tempo=100, bars_at=marks)
    assert has_true_values(result, rows, played)
    assert downbeats(result, rows, played) == lines
    assert [meter for _, meter in result.meter_changes] == [Meter(len(odd), 4), Meter(4, 4)]


@both
def test_a_mark_can_change_a_value_that_was_played_freely(model, hands):
    # A pause of most of a beat inside the fourth bar would push every later note a beat on.
    rows = piece(COMMON[:3] * 3, hands)
    played = perform(rows, warp=lambda q: q + 0.7 * (q > 13.9))
    marks = [time_of(rows, played, line) for line in (12, 16)]
    result = model.transcribe(played, meter="4/4", tempo=100, bars_at=marks)
    assert has_true_values(result, rows, played)
    assert result.meter_changes == ()


@both
@pytest.mark.parametrize("first", ["4/4", None])
def test_a_metre_from_a_time_on(model, hands, first):
    rows = piece(COMMON, hands) + piece(TRIPLE * 2, hands, start=32)
    played = perform(rows)
    result = model.transcribe(played, meter=first, tempo=100, meter_from={time_of(rows, played, 32): "3/4"})
    assert has_true_values(result, rows, played)
    assert (result.meter, result.meter_changes) == (Meter(4, 4), ((32.0, Meter(3, 4)),))


@both
def test_a_metre_with_another_beat(model, hands):
    jig = tune([[0.5, 0.5, 0.5, 1, 0.5], [1, 0.5, 1.5]] * 3, start=16)
    rows = piece(COMMON[:4], hands) + jig + [(16 + 1.5 * beat, 1.5, 48) for beat in range(12 * hands)]
    played = perform(rows)
    time_s = time_of(rows, played, 16)
    result = model.transcribe(played, meter="4/4", tempo=100, meter_from={time_s: "6/8"}, tempo_from={time_s: 100})
    assert has_true_values(result, rows, played)
    assert result.meter_changes == ((16.0, Meter(6, 8)),)


@both
def test_a_tempo_from_a_time_on(model, hands):
    rows = piece(COMMON + COMMON[:4], hands)
    played = perform(rows, warp=lambda q: np.maximum(q, 2 * q - 32))
    result = model.transcribe(played, meter="4/4", tempo=100, tempo_from={time_of(rows, played, 32): 50})
    assert has_true_values(result, rows, played)
    assert np.array(result.tempo_marks) == pytest.approx(np.array([(0, 100), (32, 50)]), rel=0.03)


@both
def test_a_metre_and_a_tempo_from_the_start_start_no_bar(model, hands):
    rows = [(2, 1, 67), *piece(TRIPLE, hands, start=3)]
    played = perform(rows)
    result = model.transcribe(played, meter_from={0: "3/8"}, tempo_from={0: 50})
    assert (result.meter, result.meter_changes, result.tempo_marks) == (Meter(3, 8), (), ())
    assert has_true_values(result, rows, played, factor=0.5)
    assert downbeats(result, rows, played) == list(range(3, 27, 3))


@both
def test_a_key_and_a_staff(model, hands):
    rows = piece(COMMON, hands)
    played = perform(rows)
    note = played[torch.tensor([1])]
    staff_at = {(float(note.onset_s), int(note.pitch)): 2}
    result = model.transcribe(
        played, meter="4/4", tempo=100, key="G", key_from={time_of(rows, played, 17): "Eb"}, staff_at=staff_at
    )
    assert (result.key_fifths, result.key_changes) == (1, ((16.0, -3),))
    assert found(result, played).staff[:3].tolist() == [1, 2, 1]


@both
def test_no_value_is_shorter_than_the_shortest(model, hands):
    # Pairs of 8ths are played so unevenly that they pass for other values.
    rows = piece([[1, 0.7, 0.3, 1, 1], [2, 0.7, 0.3, 1]] * 3, hands)
    played = perform(rows, held=0.7)
    evidence = model.observe([played], meter="4/4", tempo=100)
    plain, simple = (model.write(model(each))[0] for each in (evidence, model.correct(evidence, shortest="1/8")))
    assert plain.notes.score_onset_q.unique().diff().min() < 0.5
    assert simple.notes.score_onset_q.unique().diff().min() == 0.5
    assert (simple.notes.score_duration_q % 0.5 == 0).all()
    assert has_true_values(simple, [(round(2 * row[0]) / 2,) for row in rows], played)


@both
@pytest.mark.parametrize("quarters", [range(8, 17), [*range(9), *range(36, 45)]], ids=["one stretch", "two stretches"])
def test_beats_of_a_part_leave_the_rest_alone(model, hands, quarters):
    # The tempo falls by a third, so beats that were carried on from one stretch would fit nothing else.
    def slowing(q):
        return q + q**2 / 200

    rows = piece(COMMON + COMMON[:4], hands)
    played = perform(rows, warp=slowing)
    beat_s = perform([(q, 1, 60) for q in quarters], warp=slowing).onset_s
    result = model.transcribe(played, meter="4/4", beats=Beats(beat_s, torch.tensor(quarters) % 4 + 1))
    assert has_true_values(result, rows, played)
    assert downbeats(result, rows, played) == list(range(0, 48, 4))


@both
def test_beats_of_a_part_move_its_bar_lines(model, hands):
    rows = piece([[1, 0.5, 0.5, 1, 1]] * 10, hands)
    played = perform(rows)
    quarters = torch.arange(14, 23)
    beats = Beats(perform([(q, 1, 60) for q in quarters.tolist()]).onset_s, (quarters - 14) % 4 + 1)
    result = model.transcribe(played, tempo=100, beats=beats)
    assert {14, 18, 22} <= set(downbeats(result, rows, played))
    assert has_true_values(result, rows, played)


@both
def test_a_stumble_puts_its_bar_in_doubt(model, hands):
    rows = piece(COMMON[:3] * 4, hands)
    steady = model.transcribe(perform(rows), meter="4/4", tempo=100)
    assert [start_q for start_q, _ in steady.bar_confidence] == [bar.start_q for bar in bars_of(steady)]
    assert min(confidence for _, confidence in steady.bar_confidence) > 0.5
    assert not any("doubtful" in remark for remark in steady.remarks)

    # In the seventh bar, from 15.1 to 18 s, the notes come at no whole values.
    played = perform(
        rows, warp=lambda q: np.interp(q, [0, 24, 25, 26, 27, 28, 99], [0, 24, 25.4, 26, 27.65, 28.4, 99.4])
    )
    stumbled = model.transcribe(played, meter="4/4", tempo=100)
    confidence = dict(stumbled.bar_confidence)
    assert confidence[24] < min(confidence[0], *(each for _, each in steady.bar_confidence))


def test_a_pick_up_holds_beside_a_mark(model):
    rows = piece([[1, 0.5, 0.5, 1, 1]] * 6, hands=True)
    played = perform(rows)
    result = model.transcribe(played, meter="4/4", tempo=100, pickup=1, bars_at=[time_of(rows, played, 17)])
    assert downbeats(result, rows, played) == [1, 5, 9, 13, 17, 21]


@pytest.mark.parametrize("meter", [[], [(0, "4/4")]], ids=["no metre", "its own metre"])
def test_a_quantised_file_keeps_its_values_and_is_barred_again(model, tmp_path, meter):
    rows = piece([[1, 0.5, 0.5, 1, 1]] * 6, hands=True)
    result = model.transcribe(save(tmp_path / "exact.mid", rows, tempo=60, marks=meter), meter="4/4", bars_at=[8, 11])
    shift_q = result.notes.score_onset_q - result.notes.onset_s
    assert float(shift_q.max() - shift_q.min()) < 1e-3
    assert [bar.start_q - round(float(shift_q[0])) for bar in bars_of(result)][-5:] == [8, 11, 15, 19, 23]


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bars_at": [99]}, "bar-at 99 lies outside the piece"),
        ({"key_from": {99: "D"}}, "key-from 99 lies outside the piece"),
        ({"staff_at": {(1, "C8"): 2}}, "staff-at 1 108 cannot be met"),
        ({"meter_from": {3.1: "3/4", 3.15: "6/8"}}, "meter-from 3.15 6/8 cannot be met"),
        ({"bars_at": [0.7], "pickup": 1}, "bar-at .* cannot be met: the first note is said to be a pick-up"),
    ],
)
def test_a_correction_is_refused_by_name(model, hands, options, message):
    played = perform(piece([[1, 0.25, 0.75, 1, 1], [2, 2]], hands))
    with pytest.raises(InputError, match=message):
        model.transcribe(played, meter="4/4", **options)


def test_correcting_a_batch_in_steps_equals_observing_each_take_with_its_corrections(model):
    takes = [perform(piece(COMMON[:6], hands)) for hands in (True, False, True)]
    marks = [[2.0], [3.8], None]
    meters = [{10.2: "3/4"}, None, None]
    evidence = model.observe(takes)
    before = model.write(model(evidence))
    corrected = model.correct(model.correct(evidence, bars_at=marks), meter_from=meters)

    def score(result):
        return result.meter, result.meter_changes, result.notes.score_onset_q.tolist()

    alone = [
        model.transcribe(take, bars_at=own, meter_from=meter)
        for take, own, meter in zip(takes, marks, meters, strict=True)
    ]
    assert list(map(score, model.write(model(corrected)))) == list(map(score, alone))
    assert [score(old) == score(new) for old, new in zip(before, alone, strict=True)] == [False, False, True]
    assert list(map(score, model.write(model(evidence)))) == list(map(score, before))


@both
def test_every_draw_meets_the_marks(model, hands):
    rows = piece(COMMON[:4], hands)
    played = perform(rows)
    posterior = model(model.observe([played], bars_at=[time_of(rows, played, 6)]))
    (result,) = model.write(posterior, samples=4)
    assert all(6 in downbeats(each, rows, played) for each in result.alternatives)
    assert -torch.inf < posterior.log_prob(posterior.mode) <= 1e-4


def test_the_conditioned_posterior_equals_enumeration(model):
    """With flat network weights and three values, the paths of four steps can be listed with their odd bars."""
    hands = model.hands
    played = perform([(q, 1, pitch) for q in range(5) for pitch in (48, 72)])
    evidence: HandsEvidence = hands.observe([played], meter="3/4", tempo=100, bars_at=[float(played.onset_s[6])])
    values = (60, 120, 240)
    log_value = torch.tensor([float(value in values) for value in VALUES]).log().expand_as(evidence.log_value)
    evidence = replace(evidence, log_place=0 * evidence.log_place, log_beat=None, log_value=log_value)
    posterior = type(hands)(weights=replace(hands.weights, timing=0, language=0.5))(evidence)

    pulse = Pulse(3, False)
    log_prior = 0.5 * hands.language.log_values(pulse)
    weights = {}
    for start, played_values, cuts in itertools.product(
        range(0, 360, 60), itertools.product(values, repeat=4), itertools.product((False, True), repeat=3)
    ):
        places, log_weight = [start], 0.0
        for value, is_cut in zip(played_values, (*cuts, False), strict=True):
            log_weight += float(log_prior[pulse.places.index(places[-1]), VALUES.index(value)])
            end = (places[-1] + value) % 360
            if is_cut:
                log_weight -= ODD_BAR_COST + 3 * (end % 120 > 0) if end else np.inf
            places.append(0 if is_cut else end)
        if places[3] == 0:
            key = (start, *played_values)
            weights[key] = weights.get(key, 0) + np.exp(log_weight)

    total = sum(weights.values())
    assert float(posterior.log_normaliser) == pytest.approx(np.log(total), abs=1e-4)
    for key in [(0, 120, 120, 120, 120), (0, 120, 60, 60, 240)]:  # The second needs an odd bar.
        reading = HandsReading(torch.tensor([0]), torch.tensor([key]).cumsum(1))
        assert float(posterior.log_prob(reading)) == pytest.approx(np.log(weights[key] / total), abs=1e-3)


def test_a_mark_mends_the_run_between_two_slips_and_its_return():
    # Two like passages of 20 bars of quarter notes. In each, the first reading is a beat late from onset 17 to 40.
    values = np.full(160, 120)
    values[[16, 96]] = 240
    values[[40, 120]] = 0
    symbols = np.searchsorted(VALUES, values)
    log_value = np.full((160, len(VALUES)), -20.0)
    log_value[:, VALUES.index(120)] = 0
    log_value[np.arange(160), symbols] = 0
    pitches = np.tile(np.random.default_rng(0).integers(40, 80, (80, 2)), (3, 1))[:161]
    reading = FirstReading(np.r_[0, values.cumsum()] % 480, symbols, log_value, pitches, 480)

    shift, returns = find_slips(reading, {24: 0})
    assert np.flatnonzero(shift).tolist() == [*range(17, 41), *range(97, 121)]
    assert set(shift) == {0, 120}
    assert np.flatnonzero(returns).tolist() == [104]


def test_the_command_takes_flags_and_a_file_alike(tmp_path):
    rows = piece([[1, 0.5, 0.5, 1, 1]] * 4, hands=True)
    played = perform(rows)
    take = save(tmp_path / "take.mid", at_120(played))
    time = f"{time_of(rows, played, 2):.2f}"
    (tmp_path / "take.txt").write_text(f"# by ear\nbar-at {time}\n")

    for name, words in {"flag": ["--bar-at", time], "file": ["--corrections", str(tmp_path / "take.txt")]}.items():
        assert (
            main(["rhythm", str(take), "-o", str(tmp_path / f"{name}.csv"), "--meter=4/4", "--tempo=100", *words]) == 0
        )
    assert (tmp_path / "flag.csv").read_text() == (tmp_path / "file.csv").read_text()
    assert read_notes(tmp_path / "flag.csv").score_onset_q.min() == 2
