"""Each script of the default multipitch system, at a small size."""

import importlib.util
import os
import re
import subprocess
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from mtlm.cli import main
from mtlm.cli.training import GeneratedPianoTraining
from mtlm.io import load_model, write_audio, write_transcription
from mtlm.music import Audio, Transcription, notes_to_roll
from mtlm.networks.piano import PianoModel
from mtlm.simulation.piano import instruments, record
from mtlm.training.piano import generated
from tests.multipitch.music import CADENCE

TRAINING = Path(__file__).parents[2] / "experiments" / "training"


@pytest.fixture(scope="module")
def root(tmp_path_factory, piano):
    """Two clips of one chord in `piano`, and in `outputs` a perfect network's output, whose own notes lack one."""
    root = tmp_path_factory.mktemp("data")
    (root / "piano").mkdir()
    (root / "outputs" / "piano").mkdir(parents=True)
    for seed, name in enumerate(("a", "b"), 1):
        audio, notes = record(CADENCE[:3], piano, 1.0, np.random.default_rng(seed))
        write_audio(audio, root / "piano" / f"{name}.flac")
        write_transcription(Transcription(notes), root / "piano" / f"{name}.notes.csv")
        frames = notes_to_roll(notes, 0.01155)[:, 21:109].float()
        onsets = frames.diff(dim=0, prepend=frames[:1]).relu()
        own = torch.stack([notes.onset_s, notes.offset_s, notes.pitch], 1)[1:]
        np.savez(root / "outputs" / "piano" / f"{name}.npz", frames=frames, onsets=onsets, notes=own)
    return root


@pytest.fixture
def clips(root):
    return f"root={root}", "sets=piano", f"cache={root / 'cache'}"


@pytest.mark.parametrize("script", ["tune_multipitch.py", "tune_ring.py"])
def test_tuning(run_script, clips, script):
    assert float(re.search(r"left out of the choice +piano (\S+)", run_script(script, *clips))[1]) > 0.7


def test_the_comparison_with_basic_pitch(run_script, root, clips):
    output = run_script("compare_basic_pitch.py", *clips, f"outputs={root / 'outputs'}", "choose=true", "own=true")
    note_f = dict(re.findall(r"(.*?) +piano (\S+)", output))
    assert note_f["basic-pitch's own decoding"] == "0.800"
    assert note_f["mtlm.decode"] == note_f["each work left out of the choice"] == "1.000"
    assert float(note_f["mtlm.decode of 2 x its log odds +0"]) > 0.7


@pytest.mark.parametrize("outputs", [False, True])
def test_calibration(run_script, root, clips, outputs):
    output = run_script("calibrate_multipitch.py", *clips, *[f"outputs={root / 'outputs'}"] * outputs)
    assert float(re.search(r"shipped weights +all (\S+)", output)[1]) < 0.3 and "weights: (" in output


def test_the_analysis_and_the_comparison(run_script, root, clips):
    assert "an octave" in run_script("analyse_multipitch.py", *clips)
    output = run_script("compare_peers.py", *clips[:2], "systems=mtlm")
    assert float(re.search(r"mtlm +piano (\S+)", output)[1]) > 0.7 and "s of CPU" in output


def test_the_benchmark(run_script, root):
    output = run_script("benchmark_multipitch.py", f"root={root / 'piano'}", "minutes=0.02", "clips=1")
    assert re.search(r"1 s: [1-9]\d* notes", output) and "40 cents flat, no tuning" in output


def test_basic_pitch_is_run(run_script, root, tmp_path):
    if importlib.util.find_spec("basic_pitch") is None:
        pytest.skip("basic-pitch is not installed")
    run_script("run_basic_pitch.py", tmp_path, root / "piano")
    assert np.load(tmp_path / "piano" / "a.npz")["onsets"].shape[1] == 88


def test_the_training_script_trains_a_model(piano, tmp_path, monkeypatch):
    """The script's command runs in this process, with a folder of one note in place of each sampled piano."""
    fonts = [f"{name}.sf2" for name in ("FluidR3_GM", "TimGM6mb", "MuseScore_General_Full")]
    pianos = [
        f"instruments/pianos/{name}" for name in ("splendid", "salamander", "upright", "headroom_close", "headroom_far")
    ]
    for folder in (*fonts, *pianos, "library/piano", "instruments/others/harp"):
        write_audio(Audio(piano.notes[60], 16000), tmp_path / folder / "60.wav")
    written = replace(CADENCE, score_onset_q=torch.arange(len(CADENCE)) / 2, score_duration_q=torch.ones(len(CADENCE)))
    for folder in ("lieder", "keyboard", "pop909_train", "quartets"):
        write_transcription(Transcription(written), tmp_path / folder / "cadence.mid")
    (tmp_path / "mtlm").write_text('#!/bin/bash\nprintf "%s\\n" "$@"\n')
    (tmp_path / "mtlm").chmod(0o755)
    paths = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "MTLM_DATA": tmp_path, "SOUND_FONTS": tmp_path}
    script = ["bash", TRAINING / "train_multipitch.sh", "piano", "--clips=1", "--steps=1", "-o", "small.safetensors"]
    arguments = subprocess.run(script, env=os.environ | paths, capture_output=True, text=True, check=True).stdout
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(instruments, "from_partials", lambda rng: piano)
    monkeypatch.setattr(generated, "_stroke_spectra", lambda *_: torch.rand(88, 288, 22))
    monkeypatch.setattr("mtlm.cli.training.GeneratedPianoTraining", partial(GeneratedPianoTraining, seconds=3))
    assert arguments.count("--piano\n") == 19 and main(arguments.splitlines()) == 0
    assert load_model("small.safetensors", PianoModel).depth == 3
