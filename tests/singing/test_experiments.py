"""Every script and preset of the singing system, end to end at a small size."""

import csv
import gzip
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mtlm.cli import main
from mtlm.io import load_model, write_audio
from tests.singing.songs import TUNE, recording, write_song, written

ROOT = Path(__file__).parents[2]


def run(preset, root, out, *overrides):
    """The rows of the run's metrics."""
    places = [f"data.root={json.dumps(str(root))}", f"out={json.dumps(str(out))}"]
    assert main(["run", f"experiment={preset}", *places, *overrides]) == 0
    with open(out / "metrics.csv", newline="") as file:
        return list(csv.DictReader(file))


def write_melodies(path):
    rows = [f"{song},{4 * onset:.0f},{4 * length:.0f},{pitch}" for song in (1, 2) for onset, length, pitch in TUNE]
    path.write_bytes(gzip.compress("\n".join(["song,onset_tatum,duration_tatum,pitch", *rows]).encode()))


@pytest.fixture
def songs(tmp_path):
    (tmp_path / "songs").mkdir()
    write_song(tmp_path / "songs", TUNE[:5], "a")
    return tmp_path / "songs"


@pytest.mark.parametrize(
    ("preset", "conditions"), [("singing_beats", 3), ("singing_switches", 10), ("singing_table", 6)]
)
def test_presets(songs, tmp_path, monkeypatch, preset, conditions):
    from mtlm import inference

    whole = inference.gibbs
    monkeypatch.setattr(inference, "gibbs", lambda sweep, state, _, **options: whole(sweep, state, 2, **options))
    rows = run(preset, songs, tmp_path / "run")
    assert len({row["condition"] for row in rows}) == conditions
    assert all(float(row["pitch_error"]) < 0.2 for row in rows)
    assert preset != "singing_table" or (tmp_path / "run" / "improvement.png").stat().st_size > 1000


def test_perplexity(tmp_path):
    write_melodies(tmp_path / "dev.csv.gz")
    rows = run("psp_perplexity", tmp_path, tmp_path / "run", "limit=1")
    assert [1 < float(row["perplexity"]) < 100 for row in rows] == [True] * 5


def test_choosing_among_conditions(tmp_path, run_script):
    rows = [f"{name},{song},,{error},0.1,0.7" for name, error in (("good", 0.1), ("bad", 0.3)) for song in "ab"]
    (tmp_path / "metrics.csv").write_text("\n".join(["condition,piece,error,pitch_error,extra_tatums,note_f", *rows]))
    output = run_script("choose_singing.py", f"run={tmp_path}", "folds=2")
    assert "good in 2 folds" in output
    assert "pitch_error, mean of 2 songs: 0.100" in output


def test_calibration(songs, run_script):
    write_song(songs, TUNE[:8], "b")
    output = run_script("calibrate_singing.py", f"root={songs}", "sweeps=1")
    assert "13 notes of 2 songs, 100.0% right" in output
    assert "constants: [" in output


def test_benchmark(run_script):
    output = run_script("benchmark_singing.py", "seconds=2", "sweeps=1", "few=1", "batch=2")
    assert output.count("ten times the length") == 2


def test_a_recording_is_measured_and_timed(songs, run_script):
    write_audio(recording(written(TUNE[:5])), songs / "a.flac")
    output = run_script("measure_songs.py", f"root={songs.parent}", "sets=songs")
    assert float(re.search(r"default +\S+ +(\S+)", output)[1]) > 0.85 and "no melody model" in output
    output = run_script("measure_lead_sheets.py", f"root={songs.parent}", "sets=songs")
    assert "no returns" in output
    assert "ten times the length" in run_script("benchmark_singing.py", f"recording={songs / 'a.flac'}", "seconds=1")


@pytest.mark.skipif(shutil.which("sh") is None, reason="there is no shell")
def test_training_script(tmp_path):
    """It writes beside itself, so a copy runs."""
    (tmp_path / "mtlm" / "tables").mkdir(parents=True)
    (tmp_path / "experiments" / "training").mkdir(parents=True)
    script = shutil.copy(ROOT / "experiments" / "training" / "train_singing.sh", tmp_path / "experiments" / "training")
    write_melodies(tmp_path / "train.csv.gz")
    command = tmp_path / "experiments" / "mtlm"
    command.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m mtlm "$@"\n')
    command.chmod(0o755)
    path = f"{command.parent}{os.pathsep}{os.environ['PATH']}"
    arguments = ["sh", script, tmp_path / "train.csv.gz", "singing_markov"]
    subprocess.run(arguments, cwd=ROOT, env={**os.environ, "PATH": path}, check=True)
    (table,) = (tmp_path / "mtlm" / "tables").iterdir()
    assert load_model(table).log_prob(written(TUNE)) > load_model("singing_markov").log_prob(written(TUNE))
