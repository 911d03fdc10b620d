import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from mtlm.cli import main
from mtlm.datasets.generated_piano import from_folder, instruments, lessons, perform
from mtlm.errors import InputError
from mtlm.features.piano import HOP_S, PianoSpectrogram
from mtlm.features.tuning import estimate_tuning
from mtlm.io import load_model, write_audio, write_transcription
from mtlm.music import Audio, Notes, Transcription
from mtlm.observation.piano import PianoModel, training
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


def test_sampled_keys_estimate_the_mean_over_all_keys():
    activations, targets, values = torch.rand(2, 2, 88, 3) ** 8, (torch.rand(2, 4, 88, 3) > 0.95), torch.rand(2, 88)
    draws = [training._choose_keys(activations, targets.float()) for _ in range(300)]
    estimate = np.mean([float(weight @ values[clip, key]) for clip, key, weight in draws])
    assert estimate == pytest.approx(float(values.mean()), rel=0.03)


def test_training_lowers_the_loss(model, cadence, monkeypatch):
    for name, value in {"_CLIPS": 1, "_FRAMES": 64, "_ROWS": 12}.items():
        monkeypatch.setattr(training, name, value)
    fresh = PianoModel(width=8)
    fresh.templates = model.observation.templates
    spectra = PianoSpectrogram()(cadence.samples, cadence.sample_rate)
    example = training.make_example(fresh, spectra / fresh.level(spectra), CADENCE, HOP_S)
    assert float(example.targets[1].float().sum()) * HOP_S == pytest.approx(12 * 0.9, rel=0.01)

    def loss():
        with torch.no_grad():
            evidence = fresh(example.spectra[None].float(), example.activations[None].float())
        return training._loss(evidence, example.targets[None].float()).mean()

    before = loss()
    training.fit_read_outs(fresh, [example], 50)
    assert loss() < 0.85 * before


def test_the_command_trains_a_model_that_loads(piano, tmp_path, monkeypatch):
    monkeypatch.setattr(lessons, "from_partials", lambda rng: piano)
    monkeypatch.setattr(lessons, "_CLIP_S", 3)
    (tmp_path / "scores").mkdir()
    write_transcription(SCALE, tmp_path / "scores" / "scale.mid")
    (tmp_path / "scores" / "broken.mid").write_text("not MIDI")
    output = tmp_path / "piano.safetensors"
    assert main(["train", "multipitch", str(tmp_path / "scores"), "--clips=2", "--steps=1", "-o", str(output)]) == 0
    spectra = load_model(output, PianoModel).templates.spectra
    assert spectra[1, 69 - 21].argmax() == 3 * (69 - 21) + 1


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
