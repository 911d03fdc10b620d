"""Whole songs, and input as users bring it."""

from dataclasses import replace

import pytest
import torch

from mtlm.datasets.singing import SimulatedSinging
from mtlm.errors import InputError
from mtlm.metrics.singing import score
from mtlm.music import Beats, Contour, Meter
from mtlm.observation.singing import F0Model
from mtlm.systems import Gibbs, Viterbi
from mtlm.systems.singing import SingingTranscriber
from tests.singing.songs import TUNE, WALTZ, beats_of, clean_contour, line, rows_of

CONTOUR, BEATS = clean_contour(TUNE), beats_of([4] * 8)


@pytest.fixture(scope="module")
def model():
    return SingingTranscriber()


@pytest.fixture
def decode(model):
    return lambda contour, beats, **options: model.transcribe(contour, Viterbi(), beats=beats, **options)


def test_a_clean_song_comes_back_exactly(model):
    result = model.transcribe(CONTOUR, Gibbs(5), beats=BEATS)
    assert rows_of(result) == TUNE
    assert (result.meter, result.meter_changes, round(result.tempo)) == (Meter(4, 4), (), 100)
    assert result.notes.confidence.min() > 0.8
    assert result.notes.cents.abs().max() < 1


@pytest.mark.parametrize("hop_s", [128 / 44100, 512 / 22050])
def test_any_frame_rate(decode, hop_s):
    assert rows_of(decode(clean_contour(TUNE, hop_s=hop_s), BEATS)) == TUNE


def test_voiced_frames_alone_and_confidence_in_place_of_voicing(decode):
    voiced = CONTOUR.voiced
    assert rows_of(decode(Contour(CONTOUR.time_s[voiced], CONTOUR.hz[voiced]), BEATS)) == TUNE
    guessed = CONTOUR.hz.where(voiced, 50 + 900 * torch.rand(len(voiced)))
    assert rows_of(decode(Contour(CONTOUR.time_s, guessed, torch.where(voiced, 0.9, 0.2)), BEATS)) == TUNE


@pytest.mark.parametrize(("cents", "vibrato"), [(-42, 0), (35, 0.3), (0, 0.6)])
def test_tuning_and_vibrato(decode, cents, vibrato):
    result = decode(clean_contour(TUNE, cents=cents, vibrato=vibrato), BEATS)
    assert rows_of(result) == TUNE
    assert result.diagnostics["tuning_cents"] == pytest.approx(cents, abs=5)


@pytest.mark.parametrize("shift", [-22, 27])
def test_any_key_and_register_with_a_modulation(decode, shift):
    rows = [(onset + 32 * up, length, pitch + shift + up) for up in (0, 1) for onset, length, pitch in TUNE]
    assert rows_of(decode(clean_contour(rows), beats_of([4] * 16))) == rows


def test_runs_accidentals_long_notes_and_rests(decode):
    rows = line("60:.25 62:.25 64:.25 65:.25 67:.5 66:.5 67:1 r:1 | 68:1 69:1 63:1 62:7 r:10 | 60:.75 60:.25 60:1")
    assert rows_of(decode(clean_contour(rows), beats_of([4] * 8))) == rows


def test_a_long_intro_and_a_pick_up_before_the_beats(decode):
    late = decode(clean_contour(TUNE, start_s=48), beats_of([4] * 28))
    assert rows_of(late) == [(onset + 80, length, pitch) for onset, length, pitch in TUNE]
    rows = [(-1.0, 1.0, 55), *TUNE]
    assert rows_of(decode(clean_contour(rows, start_s=1), beats_of([4] * 7, start_s=1))) == rows


@pytest.mark.parametrize("size", [1, 3, 5])
def test_a_bar_of_another_length(decode, size):
    rows = [*TUNE[:8], *((8.0 + beat, 1.0, 62 + 2 * (beat % 2)) for beat in range(size))]
    rows += [(onset + size, length, pitch) for onset, length, pitch in TUNE[8:]]
    result = decode(clean_contour(rows), beats_of([4, 4, size, *[4] * 6]))
    assert rows_of(result) == rows
    assert result.meter_changes == ((8, Meter(size, 4)), (8 + size, Meter(4, 4)))


@pytest.mark.parametrize("size", [2, 3, 5])
def test_any_metre(decode, size):
    result = decode(clean_contour(WALTZ), beats_of([size] * (24 // size + 1)))
    assert (rows_of(result), result.meter, result.meter_changes) == (WALTZ, Meter(size, 4), ())


def test_compound_metre(decode):
    rows = [(onset / 2, length / 2, pitch) for onset, length, pitch in WALTZ]
    result = decode(clean_contour(rows, tempo=90), beats_of([2] * 4, tempo=60), meter="6/8")
    assert (rows_of(result), result.meter) == (rows, Meter(6, 8))


def test_the_evidence_picks_the_downbeat_and_the_metre(decode):
    result = decode(clean_contour(TUNE, start_s=1.8), beats_of([36]).time_s)
    assert (rows_of(result), result.meter) == (TUNE, Meter(4, 4))
    result = decode(clean_contour(WALTZ, start_s=0.6), beats_of([26]).time_s)
    assert (rows_of(result), result.meter) == (WALTZ, Meter(3, 4))


def test_downbeats_alone_and_a_gap_in_the_beats(decode):
    assert rows_of(decode(CONTOUR, Beats(BEATS.time_s[::4], BEATS.beat_in_bar[::4]))) == TUNE
    kept = (torch.arange(32) < 10) | (torch.arange(32) > 17)
    assert rows_of(decode(CONTOUR, Beats(BEATS.time_s[kept], BEATS.beat_in_bar[kept]))) == TUNE


def test_without_beats(decode):
    result = decode(clean_contour(TUNE, tempo=92, start_s=3.21), None)
    assert rows_of(result) == TUNE
    assert result.tempo == pytest.approx(92, abs=1)


@pytest.mark.parametrize("beats", [BEATS, BEATS.time_s[:2], None])
@pytest.mark.parametrize("frames", [1, 50])
def test_very_little_singing(model, beats, frames):
    contour = Contour(torch.arange(frames) / 100, torch.full((frames,), 440.0))
    assert model.transcribe(contour, Gibbs(2), beats=beats).notes.pitch.tolist() == [69] * (frames > 1)


@pytest.mark.parametrize(
    ("contour", "beats", "cause"),
    [
        (CONTOUR, BEATS.time_s.flip(0), "unsorted"),
        (CONTOUR, BEATS.time_s + 100, "do not overlap"),
        (CONTOUR, BEATS.time_s * 1000, "in seconds"),
        (CONTOUR, BEATS.time_s[:1], "two beats"),
        (replace(CONTOUR, hz=0 * CONTOUR.hz), BEATS, "no voiced frame"),
        (replace(CONTOUR, time_s=-CONTOUR.time_s), BEATS, "unsorted"),
        (Contour(torch.tensor([1.0, 20_000.0]), torch.tensor([220.0, 220.0])), BEATS, "cut it"),
    ],
)
def test_bad_input_names_its_cause(decode, contour, beats, cause):
    with pytest.raises(InputError, match=cause):
        decode(contour, beats)


@pytest.mark.parametrize("settings", [{"concentration": 0}, {"sampling_weight": 2}, {"lag_s": 20}, {"language": "x"}])
def test_bad_settings(settings):
    with pytest.raises(InputError):
        SingingTranscriber(**settings)


def test_a_batch_gives_what_its_songs_give_alone(model):
    contours = [CONTOUR, clean_contour(WALTZ), clean_contour(TUNE[:8])]
    beats = [BEATS, beats_of([3] * 8), BEATS]
    for method in (Viterbi(), Gibbs(3, chains=2)):
        assert [rows_of(each) for each in model.transcribe_batch(contours, beats, method)] == [TUNE, WALTZ, TUNE[:8]]


def test_the_seed_fixes_the_result_and_inference_mode_does_not_matter(model):
    piece = SimulatedSinging(bars=8).load("song000")
    first = model.transcribe(piece.source, Gibbs(3), **piece.options)
    with torch.inference_mode():
        again = model.transcribe(piece.source, Gibbs(3), **piece.options)
    assert (rows_of(first), first.log_prob) == (rows_of(again), again.log_prob)
    assert score(first, piece.reference)["pitch_error"].value < 0.1


@pytest.mark.parametrize(
    ("language", "distribution", "scale"), [("singing_markov", "cauchy", 0.32), ("singing_psp10", "gaussian", 0.44)]
)
def test_the_papers_models(language, distribution, scale):
    paper = F0Model(distribution, scale, skew=1, weight=1, unvoiced_cost=0, onset_cue=0, glides=False, adapt=False)
    model = SingingTranscriber(language, paper, 0, 0, concentration=1, sampling_weight=0.1, average=False)
    method = Gibbs(3) if language == "singing_psp10" else None
    result = model.transcribe(clean_contour(WALTZ), method, beats=beats_of([3] * 8))
    assert [note.pitch for note in result.notes if note.score_onset_q % 3 == 2][:3] == [64, 64, 62]
    assert result.notes.confidence.isfinite().all()
