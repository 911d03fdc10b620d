"""Corrections of lead sheets and of tunes that were sung with no beat."""

import numpy as np
import pytest
import torch

from mtlm.cli import main
from mtlm.errors import InputError
from mtlm.io import read_score
from mtlm.io.bars import bars_of
from mtlm.music import Beats, Contour, Meter
from mtlm.pipelines import SingingTranscriber, VoiceTranscriber
from mtlm.simulation.singer import Singer
from mtlm.systems import Viterbi
from tests.singing.songs import TUNE, WALTZ, beats_of, clean_contour, line, rows_of, write_song
from tests.voice import tunes

BEAT_S = 0.6


@pytest.fixture(scope="module")
def singing():
    return SingingTranscriber(lag_spread_s=0)


def unnumbered(count):
    return Beats(beats_of([count]).time_s)


def lines_of(result, rows):
    """The bar lines in the quarter notes of `rows`, whose values the result must have."""
    shift_q = result.notes.score_onset_q - torch.tensor([row[0] for row in rows])
    assert shift_q.max() == shift_q.min()
    lines = [bar.start_q - float(shift_q[0]) for bar in bars_of(result)]
    return [start for start in lines if rows[0][0] <= start <= rows[-1][0]]


@pytest.mark.parametrize("beats", [None, unnumbered(33), beats_of([4] * 9)], ids=["tracked", "given", "numbered"])
def test_a_mark_after_an_odd_bar_moves_only_the_later_bars(singing, beats):
    rows = [*TUNE[:15], *line("64:1 62:1", 16), *((start + 18, *rest) for start, *rest in TUNE[:15])]
    marks = [16 * BEAT_S, 18 * BEAT_S + 0.05]
    result = singing.transcribe(clean_contour(rows), Viterbi(), beats=beats, meter="4/4", bars_at=[0, *marks])
    assert lines_of(result, rows) == [0, 4, 8, 12, 16, 18, 22, 26, 30]


def test_a_mark_between_tracked_beats_moves_the_beats(singing):
    result = singing.transcribe(clean_contour(TUNE), Viterbi(), meter="4/4", tempo=100, bars_at=[1.5 * BEAT_S])
    on_the_mark = result.notes.score_onset_q[2]
    assert float(on_the_mark) in {bar.start_q for bar in bars_of(result)}
    assert (result.notes.score_onset_q[2:] - on_the_mark).tolist() == [row[0] - 1.5 for row in TUNE[2:]]


@pytest.mark.parametrize("meter", ["3/4", "6/8"])
def test_a_metre_and_a_key_from_a_time_on(singing, meter):
    rows = [*TUNE[:15], *((start + 16, *rest) for start, *rest in WALTZ)]
    changes = {"meter_from": {16 * BEAT_S: meter}, "key_from": {16 * BEAT_S: "F"}}
    result = singing.transcribe(clean_contour(rows), Viterbi(), beats=unnumbered(41), key="G", **changes)
    assert lines_of(result, rows) == [0, 4, 8, 12, *range(16, 40, 3)]
    assert [bar.meter for bar in bars_of(result)][3:5] == [Meter(4, 4), Meter.parse(meter)]
    assert (result.key_fifths, result.key_changes) == (1, ((16, -1),))


def test_a_tempo_chooses_the_beat(singing):
    result = singing.transcribe(clean_contour(TUNE), Viterbi(), tempo=190)
    assert result.tempo == pytest.approx(200, rel=0.02)
    assert result.notes.score_onset_q.diff().tolist() == (2 * np.diff([row[0] for row in TUNE])).tolist()


@pytest.fixture(scope="module")
def slowed():
    """`TUNE` at 100 quarters a minute, and again at 72 from 19.2 s on; and its rows."""
    first, second = clean_contour(TUNE), clean_contour(TUNE, tempo=72)
    hz = torch.cat([first.hz, first.hz.new_zeros(1920 - len(first.hz)), second.hz])
    return Contour(torch.arange(len(hz), dtype=torch.float64) / 100, hz), [*TUNE, *((q + 32, *r) for q, *r in TUNE)]


def test_a_tempo_from_a_time_on(singing, slowed):
    contour, rows = slowed
    result = singing.transcribe(contour, Viterbi(), meter="4/4", tempo=100, tempo_from={19.2: 70})
    assert lines_of(result, rows) == list(range(0, 64, 4))
    assert np.array(result.tempo_marks) == pytest.approx(np.array([(0, 100), (32, 72)]), rel=0.02)


def test_beats_of_a_part_leave_the_rest_alone(singing):
    # These beats are 4% slow, and so would be a whole beat out by the end of the tune.
    beats = Beats(beats_of([5], tempo=96, start_s=-0.05).time_s, torch.tensor([1, 2, 3, 4, 1]))
    result = singing.transcribe(clean_contour(TUNE), Viterbi(), beats=beats)
    assert rows_of(result) == TUNE
    assert result.beats.time_s[:5].tolist() == beats.time_s.tolist()


def test_kept_evidence_takes_the_shortest_value_and_a_staff(singing):
    rows = line("60:.75 62:.25 64:1 67:2 | 69:1.25 67:.75 64:2")
    evidence = singing.observe([clean_contour(rows)], beats=beats_of([4] * 3))
    corrected = singing.correct(evidence, shortest="1/8", staff_at={(0, 60): 2})
    plain, simple = (singing.write(singing(each, Viterbi()))[0] for each in (evidence, corrected))
    assert rows_of(plain) == rows
    assert all(start % 0.5 == length % 0.5 == 0 for start, length, _ in rows_of(simple))
    assert simple.notes.staff.tolist() == [2] + [1] * (len(simple.notes) - 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bars_at": [99]}, "bar-at 99 lies outside the piece"),
        ({"bars_at": [0.9], "beats": unnumbered(33)}, "bar-at 0.9 cannot be met: it lies between two of the given"),
        ({"tempo": 12}, "the tempo 12 cannot be met"),
        ({"key": "H"}, "'H' is not a key"),
    ],
)
def test_singing_refuses_a_correction_by_name(singing, options, message):
    with pytest.raises(InputError, match=message):
        singing.transcribe(clean_contour(TUNE), Viterbi(), **options)


def test_the_singing_command_takes_a_key_and_a_tempo(tmp_path):
    f0, _ = write_song(tmp_path, TUNE[:15])
    output = tmp_path / "song.musicxml"
    assert main(["singing", f0, "--key", "F", "--tempo", "100", "--set", "inference=viterbi", "-o", str(output)]) == 0
    assert read_score(output)[0].key_fifths == -1


@pytest.fixture(scope="module")
def hummed():
    """The model, its evidence for `tunes.TUNE`, and the onset of each note in seconds."""
    model = VoiceTranscriber()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        audio, sung = Singer().sing(tunes.score())
    return model, model.observe([audio], meter="4/4", key="D"), sung.onset_s.tolist()


def test_a_sung_tune_takes_a_mark_a_metre_and_a_key(hummed):
    model, evidence, onset_s = hummed
    rows = [(start, length, pitch) for pitch, start, length in tunes.written(tunes.score())]
    changes = {"bars_at": [onset_s[2]], "meter_from": {onset_s[12]: "2/4"}, "key_from": {onset_s[12]: "G"}}
    (result,) = model.write(model(model.correct(evidence, **changes), Viterbi()))
    lines = lines_of(result, rows)
    assert 2 in lines
    assert lines[lines.index(16) :] == list(range(16, 30, 2))
    assert (result.key_fifths, [fifths for _, fifths in result.key_changes]) == (2, [1])


def test_a_sung_tune_refuses_a_correction_by_name(hummed):
    model, evidence, _ = hummed
    with pytest.raises(InputError, match="meter-from 99 lies outside the piece"):
        model.correct(evidence, meter_from={99: "3/4"})


def test_a_song_is_surer_of_bars_that_it_is_told(singing):
    told, tracked = (
        singing.transcribe(clean_contour(TUNE), Viterbi(), beats=each) for each in (beats_of([4] * 9), None)
    )
    assert [start_q for start_q, _ in told.bar_confidence] == list(range(0, 32, 4))
    assert all(
        1 > one > other > 0 for (_, one), (_, other) in zip(told.bar_confidence, tracked.bar_confidence, strict=True)
    )
    assert told.remarks == ()


def test_a_tune_that_is_sung_well_is_in_no_doubt(hummed):
    model, evidence, _ = hummed
    (result,) = model.write(model(evidence, Viterbi()))
    assert [start_q for start_q, _ in result.bar_confidence] == list(range(0, 32, 4))
    assert result.remarks == ()
