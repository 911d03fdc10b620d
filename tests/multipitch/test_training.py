import itertools
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from mtlm.cli import main
from mtlm.cli.training import GeneratedPianoTraining
from mtlm.errors import InputError
from mtlm.features.piano import HOP_S
from mtlm.features.tuning import estimate_tuning
from mtlm.inference.solvers.optimise import Orthogonal
from mtlm.io import load_model, read_table, write_audio, write_transcription
from mtlm.music import Audio, Notes, Transcription
from mtlm.networks.note_context import NoteContext
from mtlm.networks.piano import PianoModel
from mtlm.simulation.piano import from_folder, instruments, perform, record, simulator
from mtlm.training.loop import Schedule
from mtlm.training.piano import train as training
from mtlm.training.piano.examples import examples_of, read_excerpt
from tests.multipitch.music import CADENCE

BEATS = torch.arange(32, dtype=torch.float64)
SCALE = Transcription(Notes(BEATS / 2, BEATS / 2 + 0.5, 60 + BEATS.long() % 8, BEATS, torch.ones_like(BEATS)))


@pytest.mark.parametrize("seed", range(10))
def test_a_performance_can_be_played(seed):
    notes = perform([SCALE, SCALE], 5, np.random.default_rng(seed))
    assert len(notes)
    assert ((notes.onset_s >= 0) & (notes.onset_s < notes.offset_s) & (notes.offset_s <= 5)).all()
    for pitch in notes.pitch.unique():
        assert all(a.offset_s <= b.onset_s for a, b in itertools.pairwise(notes[notes.pitch == pitch]))


def test_templates_find_the_keys_that_made_a_spectrogram(model):
    templates = model.observation.templates
    mixed = (templates.spectra[1, [30, 46]].sum(0) ** (1 / 0.6))[:, None].expand(-1, 5)
    assert sorted(templates(100 * mixed).sum((0, 2)).topk(2).indices.tolist()) == [30, 46]


@pytest.fixture
def quick_instruments(piano, monkeypatch):
    bowed = instruments.from_harmonics(np.random.default_rng(0))
    monkeypatch.setattr(instruments, "from_partials", lambda rng: piano)
    monkeypatch.setattr(instruments, "from_harmonics", lambda rng: bowed)


@pytest.mark.parametrize("kind", list(simulator._KINDS))
def test_each_kind_of_take_is_labelled(quick_instruments, monkeypatch, kind):
    monkeypatch.setattr(simulator, "_KINDS", {kind: 1.0})
    rng = np.random.default_rng(3)
    audio, struck, lines = simulator.PianoSimulator.of([[SCALE, SCALE]], [], [], 1, rng).record(3, rng)
    assert audio.duration_s == 3 and audio.samples.isfinite().all()
    assert bool(len(struck.notes)) == (kind not in ("lines", "silence"))
    assert bool(lines) == (kind in ("lines", "duo"))


def lesson_file(model, audio, labels, folder):
    (example,) = examples_of(model.observation, audio, labels)
    (folder / "example.safetensors").write_bytes(example)
    return folder / "example.safetensors"


def test_a_lesson_holds_its_labels_and_knows_what_they_lack(model, cadence, tmp_path):
    bare = read_excerpt(lesson_file(model, cadence, Transcription(CADENCE), tmp_path), 0, 240)
    assert float(bare.keys[1].sum()) * HOP_S == pytest.approx(12 * 0.9, rel=0.01)
    assert bare.keys[0, 48 - 21].argmax() * HOP_S == pytest.approx(0.3)
    assert bare.pedal.isnan().all() and bare.keys[4, 48 - 21, 30].isnan()

    labels = Transcription(replace(CADENCE, release_s=CADENCE.onset_s + 0.3), pedal=((0.4, 1.2),))
    full = read_excerpt(lesson_file(model, cadence, labels, tmp_path), 0, 240)
    assert float(full.keys[4].sum()) * HOP_S == pytest.approx(12 * 0.3, rel=0.01)
    assert float(full.pedal.sum()) * HOP_S == pytest.approx(0.8)


def test_a_truncated_lesson_is_named(model, cadence, tmp_path):
    file = lesson_file(model, cadence, Transcription(CADENCE), tmp_path)
    file.write_bytes(file.read_bytes()[:1000])
    with pytest.raises(InputError, match=r"example\.safetensors: is not a training example"):
        read_excerpt(file, 0, 10)


def test_training_lowers_the_loss(model, cadence, tmp_path):
    fresh, files = PianoModel(8, 1), [lesson_file(model, cadence, Transcription(CADENCE), tmp_path)]
    before = training.validation_loss(fresh, files, 48)
    training.piano_objective(fresh, files, training.Batching(1, 48)).fit(fresh, Schedule(100))
    assert training.validation_loss(fresh, files, 48) < 0.85 * before


@pytest.fixture
def scores(tmp_path):
    write_transcription(SCALE, tmp_path / "scores" / "scale.mid")
    (tmp_path / "scores" / "broken.mid").write_text("not MIDI")
    return str(tmp_path / "scores")


def test_the_command_trains_a_model_that_loads(quick_instruments, scores, tmp_path, monkeypatch):
    monkeypatch.setattr("mtlm.cli.training.GeneratedPianoTraining", partial(GeneratedPianoTraining, seconds=3))
    output = tmp_path / "piano.safetensors"
    assert main(["train", "multipitch", scores, "--clips=2", "--steps=1", "-o", str(output)]) == 0
    spectra = load_model(output, PianoModel).templates.spectra
    assert spectra[1, 69 - 21].argmax() == 3 * (69 - 21) + 1


def test_the_command_trains_a_context(scores, tmp_path):
    output = tmp_path / "context.safetensors"
    assert main(["train", "multipitch", scores, "--kind=context", "--steps=2", "-o", str(output)]) == 0
    assert all(weight.isfinite().all() for weight in load_model(output, NoteContext).parameters())


@pytest.fixture(scope="module")
def corpus(tmp_path_factory, piano):
    root = tmp_path_factory.mktemp("labelled")
    for seed, name in enumerate("ab"):
        audio, notes = record(CADENCE[:3], piano, 1.4, np.random.default_rng(seed))
        write_audio(audio, root / f"{name}.flac")
        write_transcription(Transcription(notes), root / f"{name}.notes.csv")
    return root


def run_training(corpus, out, *more):
    small = "train.steps=6", "train.every=2", "train.clips=1", "train.frames=32", "train.folds=2", "train.width=8"
    return main(
        ["run", "model=multipitch", "data=piano", f"data.root={corpus}", "train=piano", *small, f"out={out}", *more]
    )


def test_a_killed_sweep_of_trainings_resumes_to_the_same_models_and_makes_its_features_once(
    corpus, tmp_path, monkeypatch
):
    assert run_training(corpus, tmp_path / "whole", "train.rate=0.004") == 0
    sweep = ("-m", "train.rate=0.002,0.004")
    steps, update = itertools.count(), Orthogonal.step
    made = []

    def dying(self):
        if next(steps) == 6 + 3:
            raise KeyboardInterrupt
        update(self)

    monkeypatch.setattr(Orthogonal, "step", dying)
    monkeypatch.setattr("mtlm.cli.training.piano.examples_of", lambda *a, **k: made.append(1) or examples_of(*a, **k))
    assert run_training(corpus, tmp_path / "killed", *sweep) != 0
    assert [file.parent.name for file in (tmp_path / "killed").rglob("piano.safetensors")] == ["0"]
    assert run_training(corpus, tmp_path / "killed", *sweep) == 0
    assert next(steps) == 10 + 4  # The first job was done, and the second began at the checkpoint of step 2.
    assert len(made) == 2
    for name in ("piano.safetensors", "training.csv"):
        assert (tmp_path / "whole" / name).read_bytes() == (tmp_path / "killed/1" / name).read_bytes()
    assert [row[0] for row in read_table(tmp_path / "whole/training.csv").rows] == ["0", "2", "4", "6"]


@pytest.mark.parametrize(
    ("key", "message"),
    [("train.fold=2", "under train.folds"), ("train.rate=0", "above 0"), ("data.match=a", "none to learn from")],
)
def test_a_bad_training_is_refused(corpus, tmp_path, capsys, key, message):
    assert run_training(corpus, tmp_path, key) != 0
    assert message in capsys.readouterr().err


def test_a_folder_of_notes_is_trimmed_to_the_attacks(piano, tmp_path):
    with pytest.raises(InputError, match="no sounding notes"):
        from_folder(tmp_path)
    write_audio(Audio(torch.nn.functional.pad(piano.notes[60], (4000, 0)), 16000), tmp_path / "60.wav")
    assert len(from_folder(tmp_path).notes[60]) == pytest.approx(len(piano.notes[60]), abs=60)


def test_a_sound_font_plays_in_tune(monkeypatch):
    font = Path("/usr/share/sounds/sf2/TimGM6mb.sf2")
    if not font.exists() or not shutil.which("fluidsynth"):
        pytest.skip("needs FluidSynth and the TimGM6mb sound font")
    monkeypatch.setattr(instruments, "KEYS", range(68, 70))
    note = instruments.from_sound_font(font).notes[69]
    assert torch.fft.rfft(note[:16000]).abs().argmax() == pytest.approx(440, abs=3)


@pytest.mark.parametrize("cents", [-45, 0, 17])
@pytest.mark.parametrize("rate", [8000, 44100])
def test_tuning_of_a_triad(cents, rate):
    hz = 440 * 2 ** (torch.tensor([[-9.0], [-5], [-2]]) / 12 + cents / 1200)
    samples = torch.sin(2 * torch.pi * hz * torch.arange(rate) / rate).sum(0)
    assert float(estimate_tuning(Audio(samples, rate))) == pytest.approx(cents, abs=1)
