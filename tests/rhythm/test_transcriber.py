from dataclasses import replace

import mido
import pytest
import torch
from pytest import approx

from mtlm.cli import main
from mtlm.datasets.rhythm import PlayedMelodies
from mtlm.errors import InputError
from mtlm.io import read_midi, read_notes, read_score, write_transcription
from mtlm.language.rhythm import PatternModel
from mtlm.metrics.rhythm import score
from mtlm.music import Meter, Notes, Transcription
from mtlm.observation.rhythm import GaussianTiming
from mtlm.systems import Gibbs, Viterbi
from mtlm.systems.rhythm import Particles, RhythmTranscriber
from tests.rhythm.takes import play, values_of

TUNE = [1, 0.5, 0.5, 1.5, 0.5, 1, 1, 2, 0.75, 0.25, 0.5, 0.5, 1, 1, 4]


@pytest.fixture(scope="module")
def model():
    return RhythmTranscriber()


def test_eight_quarters_at_75_fit_a_grid(model, tmp_path):
    write_transcription(model.transcribe(play([1] * 8, 75)), tmp_path / "out.mid")
    file = mido.MidiFile(tmp_path / "out.mid")
    tempos = [mido.tempo2bpm(m.tempo) for track in file.tracks for m in track if m.type == "set_tempo"]
    assert tempos == approx([75] * len(tempos), abs=0.01) and tempos
    assert read_score(tmp_path / "out.mid")[0].notes.score_onset_q.tolist() == list(range(8))


def test_the_command_and_python_agree(model, tmp_path):
    write_transcription(Transcription(play([0.5] * 8, jitter=0.01)), tmp_path / "scale.mid")
    assert main(["rhythm", str(tmp_path / "scale.mid"), "-o", str(tmp_path / "scale.csv")]) == 0
    from_command, from_python = read_notes(tmp_path / "scale.csv"), model.transcribe(tmp_path / "scale.mid").notes
    for column in ("pitch", "score_onset_q", "score_duration_q"):
        assert getattr(from_command, column).tolist() == approx(getattr(from_python, column).tolist())


@pytest.mark.parametrize("tempo", [60, 120])
def test_four_32nds_and_a_quarter(model, tempo):
    notes = model.transcribe(play([0.125] * 4 + [1], tempo)).notes
    assert len(notes.score_onset_q.unique()) == 5 and (notes.score_duration_q > 0).all()
    assert notes.score_onset_q.diff().std() < 1e-9


def test_32nds_among_longer_notes(model):
    values = [1, 0.125, 0.125, 0.125, 0.125, 0.5, 0.5, 0.25, 0.25, 1] * 2
    assert values_of(model.transcribe(play(values, 66, 0.004), tempo=66)) == approx(values[:-1])


def test_four_bars_of_16th_triplets_are_equal(model):
    result = model.transcribe(play([1 / 6] * 48, 70, 0.004, pitch=[60, 64, 67, 72, 67, 64] * 8), meter="2/4", tempo=70)
    assert values_of(result) == approx([1 / 6] * 47)
    assert result.notes.score_onset_q[0] == 0 and result.notes.score_duration_q.tolist() == approx([1 / 6] * 48)


@pytest.mark.parametrize("seed", range(3))
def test_jittered_legato_8ths_are_one_voice(model, seed):
    torch.manual_seed(seed)
    result = model.transcribe(play([0.5] * 16, 120, 0.025, held=1.12))
    assert values_of(result) == [0.5] * 15
    assert result.notes.score_duration_q.tolist() == [0.5] * 16


def test_quarters_then_8ths_keep_the_tempo(model):
    result = model.transcribe(play([1] * 32 + [0.5] * 32, 100, 0.01))
    assert values_of(result) == [1] * 32 + [0.5] * 31
    assert result.tempo == approx(100, rel=0.01)


def test_a_waltz_with_a_pick_up(model):
    values = [1, 2, 1, 2, 1, 1.5, 0.5, 1, 2, 1, 2, 1, 1, 1, 1, 1.5, 0.5, 1, 3]
    result = model.transcribe(play(values, 110, 0.012), tempo=110)
    assert result.meter == Meter(3, 4) and result.notes.score_onset_q[0] == 2
    assert values_of(result) == values[:-1]


@pytest.mark.parametrize(
    ("meter", "bar"),
    [
        ("6/8", [1, 0.5, 0.75, 0.25, 0.5]),
        ("3/8", [1, 0.25, 0.25]),
        ("2/2", [2, 1, 0.5, 0.5]),
        ("5/4", [2, 1, 1, 0.5, 0.5]),
    ],
)
def test_a_given_metre_and_tempo(model, meter, bar):
    result = model.transcribe(play(bar * 4, 96, 0.008), meter=meter, tempo=100)
    assert str(result.meter) == meter and values_of(result) == (bar * 4)[:-1]
    assert result.notes.score_onset_q[0] == 0


def test_steady_syncopation_and_triplets(model):
    values = [0.75, 0.75, 1, 0.5, 0.25, 0.75, 1 / 3, 1 / 3, 1 / 3, 0.5, 1, 1.5] * 2
    assert values_of(model.transcribe(play(values, 96, 0.006))) == approx(values[:-1])


def test_notes_struck_together_are_a_chord(model):
    top = play(TUNE, jitter=0.008)
    spread = torch.cat([top.onset_s, top.onset_s - 0.02, top.onset_s - 0.055])
    chords = Notes(spread, top.offset_s.repeat(3), torch.cat([top.pitch, top.pitch - 5, top.pitch - 12]))
    onsets, counts = model.transcribe(chords).notes.score_onset_q.unique(return_counts=True)
    assert onsets.diff().tolist() == TUNE[:-1] and (counts == 3).all()


def test_an_early_release_is_a_rest_and_staccato_is_not(model):
    held = torch.full((len(TUNE),), 0.9, dtype=torch.float64)
    held[7], held[10:12] = 0.48, 0.3
    assert model.transcribe(play(TUNE, held=held)).notes.score_duration_q.tolist() == [*TUNE[:7], 1, *TUNE[8:]]


@pytest.mark.parametrize("wait", [2.7, 40.3])
def test_a_pause_leaves_the_rest_intact(model, wait):
    values = [*TUNE[:-1], 4 + wait, *TUNE]
    result = model.transcribe(play(values, jitter=0.008))
    found = values_of(result)
    assert found[:14] == found[15:] == TUNE[:-1]
    assert found[14] == approx(4 + wait, abs=3) and result.tempo == approx(100, rel=0.07)


def test_an_ambiguous_note_has_low_confidence(model):
    confidence = model.transcribe(play([*TUNE[:8], 0.63, 0.37, *TUNE[10:]], jitter=0.02)).notes.confidence
    assert confidence.argmin() in (8, 9) and confidence[:6].min() > 0.9


def test_a_tensor_of_onsets_in_float64():
    assert values_of(RhythmTranscriber().double().transcribe(play(TUNE).onset_s)) == TUNE[:-1]


@pytest.mark.parametrize(
    ("language", "inference"),
    [
        ("rhythm_markov", Viterbi()),
        ("rhythm_metrical", Particles(particles=2000)),
        ("rhythm_patterns_plain", Particles(sweeps=2)),
        ("rhythm_patterns", Gibbs(sweeps=2, chains=2)),
    ],
)
def test_the_papers_models_read_a_steady_take(language, inference):
    model = RhythmTranscriber(language, GaussianTiming(), cues=None, adapt=False, language_weight=1)
    assert values_of(model.transcribe(play(TUNE[:12], jitter=0.005), inference, tempo=100)) == TUNE[:11]


def test_one_seed_fixes_a_run():
    model, take = RhythmTranscriber(PatternModel(subdivisions=[2]), cues=None), play(TUNE[:6])
    first, again, other = (model.transcribe(take, Gibbs(sweeps=2), seed=seed).log_prob for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "empty"),
        (lambda data: data[:-9], "truncated"),
        (lambda data: b"some text", "not a MIDI file"),
        (lambda data: data, "a single note"),
    ],
)
def test_an_unusable_file_gets_one_line(damage, cause, tmp_path, capsys):
    take = tmp_path / "take.mid"
    write_transcription(Transcription(play([1])), take)
    take.write_bytes(damage(take.read_bytes()))
    assert main(["rhythm", str(take), "-o", str(tmp_path / "out.musicxml")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "take.mid" in line and cause in line.split("take.mid")[-1]


def test_bad_options_and_sources(model):
    take = play(TUNE)
    for source, options, cause in [
        (take, {"tempo": 0}, "tempo"),
        (take, {"tempo": float("nan")}, "tempo"),
        (take, {"meter": "waltz"}, "metre"),
        (take, {"track": 1}, "track"),
        (replace(take, onset_s=take.onset_s * 0), {}, "single chord"),
        (torch.tensor([0, float("nan")]), {}, "finite"),
        (torch.zeros(0), {}, "no notes"),
        (torch.arange(20_000.0), {}, "limit"),
    ]:
        with pytest.raises(InputError, match=cause):
            model.transcribe(source, **options)


def test_real_performances(model, real_data):
    corpus = PlayedMelodies(real_data("rhythm"))
    pieces = [corpus.load(name) for name in corpus.names()[3::30]]
    errors = [score(model.transcribe(read_midi(piece.source)), piece.reference)["wrong_values"] for piece in pieces]
    assert sum(errors) / len(errors) < 0.08
