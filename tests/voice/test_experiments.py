"""Each script and preset of the voice system runs to its end on a few synthetic takes."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from mtlm import io
from mtlm.cli import main
from mtlm.features.onsets.cues import CUE_WEIGHTS
from mtlm.language.voice import MelodyModel
from mtlm.music import Meter, Transcription
from mtlm.simulation.singer import Singer
from tests.voice.tunes import TUNE, score


@pytest.fixture(scope="module")
def ssvd(tmp_path_factory):
    """Five takes of five notes, laid out as SSVD. The last is labelled a semitone too high."""
    torch.manual_seed(0)
    root = tmp_path_factory.mktemp("data") / "ssvd"
    root.mkdir()
    for index in range(5):
        audio, notes = Singer(tempo=140, vibrato=0.9, words=True).sing(score(TUNE[index : index + 5]))
        io.write_audio(audio, root / f"{index}.flac")
        rows = [f"{note.onset_s},{note.offset_s},{note.pitch + note.cents / 100 + (index == 4)}" for note in notes]
        (root / f"{index}.notes.csv").write_text("\n".join(["onset_s,offset_s,pitch", *rows]))
    return root


def test_benchmark(run_script):
    output = run_script("benchmark_voice.py", "notes=3", "paper=false", "copies=2")
    assert re.search(r"viterbi: [\d.]+ s.*over 6 notes: [\d.]+ ms", output, re.DOTALL)


def test_calibration(run_script, ssvd):
    output = run_script("calibrate_voice.py", f"root={ssvd}")
    assert re.search(r"5 recordings; labelled away from the f0: \{'4': [\d.]+\}", output)
    assert len(re.findall(r"each singer left out +sound labels 0\.\d+ \| all 0\.\d+", output)) == 3


def test_f0_comparison(run_script, ssvd):
    output = run_script("compare_f0.py", f"root={ssvd}", "clips=2", "seconds=2", "trackers=ours")
    assert float(re.search(r"\| ours \| clean \| ([\d.]+)", output)[1]) > 0.9


def test_tuning(run_script, ssvd, monkeypatch, tmp_path):
    pytest.importorskip("sklearn")
    ssvd = shutil.copytree(ssvd, tmp_path / "ssvd")
    for table in ssvd.glob("*.csv"):  # Without its last label, each take has a false candidate to learn from.
        table.write_text("\n".join(table.read_text().splitlines()[:-1]))
    for name, weight in CUE_WEIGHTS.items():  # The script changes them in place.
        monkeypatch.setitem(CUE_WEIGHTS, name, weight)
    output = run_script("tune_voice.py", f"root={ssvd}", "hums=6", "hum_notes=20", "rounds=1")
    assert float(re.search(r"onset F: ([\d.]+) held out", output)[1]) > 0.7
    assert 0 < float(re.search(r"'intonation': ([\d.]+)", output)[1]) < 0.5


def test_training_script(tmp_path):
    tune, table = tmp_path / "tune.mid", tmp_path / "table.safetensors"
    io.write_transcription(Transcription(score(), meter=Meter(4, 4), tempo=100), tune)
    root = Path(__file__).parents[2]
    variables = {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONPATH": str(root),
    }
    subprocess.run(
        ["sh", root / "experiments/training/train_voice.sh", tune, tune, table], env=os.environ | variables, check=True
    )
    assert io.load_model(table).log_prob(score()) > MelodyModel().log_prob(score()) + 20


def test_the_papers_table(ssvd, tmp_path):
    pytest.importorskip("music21")
    sets = [f"sets.voice=['data=voice','data.root={ssvd}']", "sets.palestrina=['data=palestrina','data.notes=3']"]
    assert not main(["run", "experiment=voice_table", f"data_home={ssvd.parent}", "limit=1", f"out={tmp_path}", *sets])
    rows = list(csv.DictReader((tmp_path / "metrics.csv").read_text().splitlines()))
    assert len(rows) == 3 * 6
    assert min(float(row["note_f"]) for row in rows) > 0.5
