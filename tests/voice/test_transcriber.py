import sys
from dataclasses import replace

import pytest
import torch

import mtlm
from mtlm.datasets.voice import LabelledVoices, Palestrina
from mtlm.errors import InputError
from mtlm.metrics.voice import score as measure
from mtlm.music import Audio, Meter, Transcription
from mtlm.observation.voice import Performance
from mtlm.simulation.singer import Singer
from mtlm.systems import Viterbi
from mtlm.systems.voice import ReversibleJump, Rounding, VoiceTranscriber
from tests.voice.tunes import TUNE, score, written

QUICK = ReversibleJump(sweeps=2, chains=8)


@pytest.fixture(scope="module")
def model():
    return VoiceTranscriber()


@pytest.mark.parametrize("fault", [{}, {"sinking": 1.0}, {"slowing": 0.3}], ids=["steady", "sinking", "slowing"])
def test_a_drifting_tune_is_written_as_the_steady_one(model, fault):
    audio, sung = Singer(**fault).sing(score())
    result = model.transcribe(audio, QUICK)
    assert written(result.notes) == written(score())
    assert (result.meter, result.key_fifths) == (Meter(4, 4), 1)
    assert result.tempo == pytest.approx(60 * 32 / float(sung.offset_s[-1] - sung.onset_s[0]), rel=0.04)
    assert (result.notes.cents - sung.cents).abs().median() < 10
    assert result.notes.confidence.mean() > 0.8


def test_slurred_semitones_and_softly_repeated_notes_are_all_heard(model):
    tune = score([(60, 1), (59, 0.5), (60, 0.5), (60, 1), (61, 1), (61, 0.5), (62, 0.5), (61, 1), (60, 2)])
    audio, sung = Singer(legato=1, intonation=0.02, tuning_drift=0).sing(tune)
    assert model.transcribe(audio, QUICK).notes.onset_s.tolist() == pytest.approx(sung.onset_s.tolist(), abs=0.05)


def test_accurate_chromatic_singing_is_not_pulled_into_a_scale(model):
    pitches = [60, 61, 62, 63, 64, 65, 66, 67, 61, 67, 68, 62, 63, 59, 60]
    audio, _ = Singer(intonation=0.05).sing(score([(pitch, 1) for pitch in pitches]))
    assert model.transcribe(audio, QUICK).notes.pitch.tolist() == pitches


def test_alternatives_are_distinct_ranked_and_repeatable(model):
    audio, _ = Singer(intonation=0.25, timing_s=0.04).sing(score(TUNE[:7]))
    first, second = (model.transcribe(audio.samples, QUICK, sample_rate=16000, alternatives=3) for _ in range(2))
    readings = [first, *first.alternatives]
    assert len({tuple(written(reading.notes)) for reading in readings}) == 3
    assert first.log_prob >= readings[1].log_prob >= readings[2].log_prob
    assert [written(one.notes) for one in second.alternatives] == [written(one.notes) for one in readings[1:]]


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({}, Rounding()),
        ({"adapt": False}, Viterbi()),
        ({}, replace(QUICK, start="rounding")),
        ({"fixed_segmentation": True}, QUICK),
        ({"rhythm_prior": False, "pitch_prior": False}, QUICK),
        ({"performance": Performance(intonation=0, stray=0)}, QUICK),
    ],
)
def test_every_condition_reads_an_easy_tune(settings, method):
    audio, sung = Singer(legato=0, timing_s=0.003, tempo_drift=0, intonation=0.03).sing(score(TUNE[:7]))
    scores = measure(VoiceTranscriber(bars=None, **settings).transcribe(audio, method), Transcription(sung))
    assert scores["note_f"] > 0.9
    assert scores["rhythm_error"].value == scores["pitch_error"].value == 0


@pytest.mark.parametrize("count", [1, 2])
def test_the_shortest_tunes(model, count):
    audio, _ = Singer().sing(score(TUNE[:count]))
    assert model.transcribe(audio, QUICK).notes.pitch.tolist() == [55, 59][:count]


def test_a_long_pause_loses_no_note(model):
    audio, _ = Singer().sing(score(TUNE[:7]))
    paused = Audio(torch.cat([audio.samples, torch.zeros(16000 * 20), audio.samples]), 16000)
    notes = model.transcribe(paused, QUICK).notes
    assert notes.pitch.tolist() == 2 * score(TUNE[:7]).pitch.tolist()
    assert notes.score_duration_q[:6].tolist() == notes.score_duration_q[7:13].tolist()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torch.zeros(32000), "is silent"),
        (lambda: torch.full([32000], 0.1), "is silent"),
        (lambda: 0.1 * torch.randn(48000), "only noise"),
        (lambda: 0.002 * torch.randn(48000).cumsum(0), "only noise"),
        (lambda: torch.ones(7), "too short"),
        (lambda: torch.arange(1600.0).mul(0.1).sin(), "too short"),
    ],
)
def test_clips_without_a_note_say_why(model, make, message):
    with pytest.raises(InputError, match=message):
        model.transcribe(make(), sample_rate=16000)


def test_bad_settings_are_refused(model):
    with pytest.raises(InputError, match="tempo must be"):
        model.transcribe(torch.zeros(9000), sample_rate=16000, tempo=5)
    with pytest.raises(InputError, match="tuning_drift"):
        Performance(tuning_drift=0)
    with pytest.raises(InputError, match="start must be"):
        ReversibleJump(start="random")


def test_errors_are_counted_after_repairing_the_segmentation():
    truth = score([(60, 1), (62, 2), (64, 1), (65, 1), (67, 1)])
    # The second note is split, the fourth has a wrong pitch, and all is a tone higher in doubled values.
    heard = score([(62, 1), (64, 1.5), (65, 0.5), (66, 1), (68, 1), (69, 1)])
    heard = replace(heard, score_onset_q=2 * heard.score_onset_q + torch.tensor([0, 0, 0, 0, 0, 1]))
    scores = measure(Transcription(heard, diagnostics={"candidates": 10}), Transcription(truth))
    assert [scores[name].value for name in ("segmentation", "rhythm_error", "pitch_error")] == pytest.approx(
        [0.9, 0.25, 0.2]
    )


def test_a_palestrina_line_is_repeatable_and_read(model):
    pytest.importorskip("music21")
    corpus = Palestrina(count=2, notes=12)
    piece, again = (corpus.load(corpus.names()[0]) for _ in range(2))
    assert torch.equal(piece.source.samples, again.source.samples)
    assert measure(model.transcribe(piece.source, Viterbi()), piece.reference)["note_f"] > 0.85


def test_palestrina_without_music21_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "music21", None)
    with pytest.raises(InputError, match=r"^[^\n]*pip install 'mtlm\[palestrina\]'$"):
        Palestrina().names()


def test_real_singing(model, real_data):
    piece = LabelledVoices(real_data("voice")).load("vocadito_1")
    assert measure(model.transcribe(piece.source, Viterbi()), piece.reference)["note_f"] > 0.65


@pytest.mark.parametrize("system", ["voice", "singing"])
def test_a_bass_line_down_to_e1_keeps_its_notes(system):
    pitches = [33, 28, 31, 29, 35, 28]
    time_s = torch.arange(9600) / 16000
    envelope = (time_s.minimum(0.55 - time_s) / 0.02).clamp(0, 1)
    phases = [2 * torch.pi * 440 * 2 ** ((pitch - 69) / 12) * time_s for pitch in pitches]
    tones = [0.1 * envelope * sum((k * phase).sin() / k for k in range(1, 20)) for phase in phases]
    samples = torch.cat([torch.zeros(9600), *tones])
    options = {"beats": 0.6 * torch.arange(1, 9)} if system == "singing" else {}
    assert mtlm.transcribe(samples, system=system, sample_rate=16000, **options).notes.pitch.tolist() == pitches
