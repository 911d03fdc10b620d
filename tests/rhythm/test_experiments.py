"""The scripts in experiments/ and the preset, end to end on generated data."""

import csv
import gzip
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest
import torch

import mtlm
from mtlm.cli import main
from mtlm.io import load_model, read_notes, write_transcription
from mtlm.music import Meter, Transcription
from tests.rhythm.takes import play, written

BAR = [1, 0.5, 0.5, 1.5, 0.5]


@pytest.fixture
def home(tmp_path):
    """Two played melodies, and a table with a written one."""
    for folder in ("rhythm", "melodies"):
        (tmp_path / folder).mkdir()
    for name in ("a", "b"):
        write_transcription(Transcription(play(BAR, jitter=0.005)), tmp_path / "rhythm" / f"{name}.mid")
        write_transcription(Transcription(written(BAR)), tmp_path / "rhythm" / f"{name}.csv")
    (tmp_path / "rhythm" / "index.csv").write_text("name,meter\na,4/4\nb,4/4\n")
    rows = [f"1,{4 * note.score_onset_q:.0f},1,{note.pitch}" for note in written(BAR * 12)]
    table = "\n".join(["song,onset_tatum,duration_tatum,pitch", *rows])
    (tmp_path / "melodies" / "dev.csv.gz").write_bytes(gzip.compress(table.encode()))
    return tmp_path


def test_the_table_has_every_condition(home):
    arguments = ["run", "experiment=rhythm_table", f"data_home={home}", "limit=1"]
    assert main([*arguments, "only=[real]", f"out={home / 'real'}"]) == 0
    assert main([*arguments, "only=[simulated,note bigram]", f"out={home / 'simulated'}"]) == 0
    real, simulated = (
        list(csv.DictReader((home / name / "metrics.csv").read_text().splitlines())) for name in ("real", "simulated")
    )
    assert len(real) == 9 and min(float(row["wrong_values"]) for row in real) == 0
    assert len(simulated) == 1 and float(simulated[0]["wrong_values"]) < 0.2


def test_the_training_script_makes_every_table(home):
    """The script's calls of `mtlm` are recorded and then run here, which saves starting torch six times."""
    (home / "mtlm").write_text(f"#!/bin/sh\nprintf '%s\\t' \"$@\" >> '{home}/calls'\necho >> '{home}/calls'\n")
    (home / "mtlm").chmod(0o755)
    script, table = (
        Path(__file__).parents[2] / "experiments" / "training" / "train_rhythm.sh",
        home / "melodies" / "dev.csv.gz",
    )
    subprocess.run([script, table, table, home, "1"], env={"PATH": str(home)}, check=True)
    for call in (home / "calls").read_text().splitlines():
        assert main(call.split("\t")[:-1]) == 0
    shipped = {file.name for file in (Path(mtlm.__file__).parent / "tables").glob("rhythm_*")}
    assert {file.name for file in home.glob("*.safetensors")} == shipped
    model, values = load_model(home / "rhythm_markov.safetensors"), (24 * torch.tensor(BAR)).long()
    assert model.log_prob(values) > model.log_prob(values.flip(0))


def test_the_calibration_script_leaves_out_works(run_script, home):
    output = run_script("calibrate_rhythm.py", f"root={home / 'rhythm'}")
    assert "8 values in 2 works, 100.0% right" in output
    assert float(re.findall(r"as shipped: (\S+)", output)[0]) < 0.1


def test_the_benchmark_reports_each_case(run_script):
    output = run_script("benchmark_rhythm.py", "notes=2", "sweeps=1", "pieces=2")
    assert len(re.findall(r"[\d.]+ of playing time", output)) == 7


def test_the_bundled_example_is_what_its_script_writes(run_script, tmp_path):
    run_script("make_example.py", f"folder={tmp_path}")
    for name in ("take.csv", "waltz.csv"):
        made, bundled = read_notes(tmp_path / name), read_notes(Path(mtlm.__file__).parent / "example" / name)
        torch.testing.assert_close(made.columns(), bundled.columns(), atol=1e-4, rtol=0)


@pytest.fixture
def score(tmp_path):
    pytest.importorskip("music21")
    notes = written([1 / 3, 1 / 3, 1 / 3, 1, 2] * 3)
    write_transcription(Transcription(notes, Meter(4, 4), tempo=100.0, key_fifths=0), tmp_path / "tune.musicxml")
    return tmp_path / "tune.musicxml"


@pytest.mark.skipif(shutil.which("musescore3") is None, reason="MuseScore 3 is not installed")
def test_the_notation_check_opens_scores(run_script, score):
    assert run_script("check_notation.py", "scores", score.parent).count("1 of 1") == 4


def test_the_notation_check_measures_spelling(run_script, score):
    for name in "abc":
        with zipfile.ZipFile(score.with_name(f"{name}.mxl"), "w") as archive:
            archive.write(score, score.name)
            root = f'<container><rootfiles><rootfile full-path="{score.name}"/></rootfiles></container>'
            archive.writestr("META-INF/container.xml", root)
    assert re.search(r"1 songs.*notes as printed 100.0%", run_script("check_notation.py", "spelling", score.parent))
