"""`mtlm run train=NAME`. That every training runs is in `tests/test_wheel.py`."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from mtlm.cli import main
from mtlm.cli.configs import CONFIG_DIR
from mtlm.cli.training import PianoTraining
from mtlm.datasets.generated import GeneratedChords, GeneratedMelodies
from mtlm.io import load_model, write_chords, write_transcription
from mtlm.io.models import TABLES
from mtlm.networks import ChordNetwork
from mtlm.systems.multipitch import MultipitchTranscriber
from tests.cli.test_run import ROOT, rows

MARKOV = ["run", "train=rhythm_markov", "data=scores", "data.root=scores", "train.folds=2"]


@pytest.fixture(autouse=True)
def scores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    corpus = GeneratedMelodies(count=4)
    for name in corpus.names():
        write_transcription(corpus.load(name).reference, f"scores/{name}.musicxml")


def test_every_shipped_model_has_a_training():
    assert {file.stem for file in TABLES.iterdir()} <= {file.stem for file in (CONFIG_DIR / "train").iterdir()}


def test_the_command_and_the_config_give_one_model_whose_held_out_loss_is_reported():
    assert main([*MARKOV, "train.language.order=2", "out=run"]) == 0
    learned = ["scores/piece001.musicxml", "scores/piece003.musicxml"]
    assert main(["train", "rhythm", *learned, "--kind=markov", "--order=2", "-o", "own.safetensors"]) == 0
    assert Path("own.safetensors").read_bytes() == Path("run/model.safetensors").read_bytes()

    assert [row["piece"] for row in rows("run/metrics.csv")] == ["piece000.musicxml", "piece002.musicxml"]
    (curve,) = rows("run/training.csv")
    assert float(curve["validation"]) == pytest.approx(float(rows("run/summary.csv")[0]["mean"]))


def test_a_table_that_overfits_stops_early_and_tensorboard_has_its_curve():
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    keys = ["train.steps=50", "train.every=1", "train.rate=1", "train.patience=2", "train.tensorboard=true"]
    assert main([*MARKOV, *keys, "out=run"]) == 0
    curve = [float(row["validation"]) for row in rows("run/training.csv")]
    assert len(curve) == curve.index(min(curve)) + 3 < 50
    assert float(rows("run/summary.csv")[0]["mean"]) == pytest.approx(min(curve))
    events = reader.EventAccumulator("run/tensorboard").Reload()
    assert [event.value for event in events.Scalars("loss/validation")] == pytest.approx(curve)


def test_a_run_does_not_resume_on_other_scores(capsys):
    assert main([*MARKOV, "out=run"]) == main([*MARKOV, "out=run"]) == 0
    Path("scores/piece001.musicxml").write_bytes(Path("scores/piece000.musicxml").read_bytes())
    assert main([*MARKOV, "out=run"]) == 2
    assert "checkpoint.safetensors: is of a training with different data" in capsys.readouterr().err


def test_the_pieces_of_a_work_are_held_out_together():
    names = ["op1_a", "op1_b", "op2_a", "solo", "op1_c"]
    split = PianoTraining(folds=2, work=r"op\d").split(MultipitchTranscriber(), names)
    assert split == (["op2_a"], ["op1_a", "op1_b", "solo", "op1_c"])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model=sequencer", "needs a RhythmModel as model.language"),
        ("inference=gibbs", "choose from viterbi"),
        ("train.work=piece", "of 1 works leaves none"),
        ("data.root=nowhere", "nowhere: no such file or folder"),
    ],
)
def test_a_training_that_does_not_fit_is_refused_before_any_work(capsys, override, message):
    assert main([*MARKOV, override, "out=run"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("run/run.json").exists()


def test_two_processes_under_torchrun_train_as_one_does_on_the_same_total_batch():
    command = [*MARKOV, "train.steps=6", "train.every=3", "train.batch=1", "device=cpu"]
    assert main([*command, "train.accumulate=2", "out=one"]) == 0

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    loopback = ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    interface = "lo0" if sys.platform == "darwin" else "lo"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *loopback]
    done = subprocess.run(
        [*torchrun, "-m", "mtlm", *command, "out=two"],
        env={**os.environ, "PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": interface},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Mean ± standard error") == 1

    outs = ("one", "two")
    one, two = (torch.tensor([[*map(float, row.values())] for row in rows(f"{out}/training.csv")[1:]]) for out in outs)
    torch.testing.assert_close(one, two)
    assert one[0, 1] != one[1, 1]
    torch.testing.assert_close(*(load_model(f"{out}/model.safetensors").state_dict() for out in outs))


def test_the_command_trains_a_chord_network():
    piece = GeneratedChords(bars=2).load("piece000").reference
    write_transcription(piece, "songs/a.mid")
    write_chords(piece.chords, "songs/a.lab")
    assert main(["train", "chords", "songs", "--model=network", "--steps=1", "-o", "own.safetensors"]) == 0
    assert all(weight.isfinite().all() for weight in load_model("own.safetensors", ChordNetwork).parameters())
