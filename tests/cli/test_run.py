import argparse
import csv
import json
import math
import os
import signal
import statistics
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

from mtlm.cli import main
from tests.cli.toy import CONFIGS, Onsets

ROOT = Path(__file__).parents[2]


def arguments(out, *overrides, experiment="toy"):
    return ["run", "--config-dir", CONFIGS, f"experiment={experiment}", f"out={out}", *overrides]


def in_a_process(arguments, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    return subprocess.run([sys.executable, "-m", "mtlm", *arguments], env=environment, capture_output=True, text=True)


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def gathered(folder, *flags):
    assert main(["gather", str(folder), "-o", str(folder / "table.csv"), *flags]) == 0
    return rows(folder / "table.csv")


def test_a_run_writes_its_config_seed_metrics_and_means(tmp_path, capsys):
    out = tmp_path / "Zoë's run (1), [final]"
    assert main(arguments(out, "seed=3", "model.noise.scale=0", "inference.chains=2")) == 0
    config = yaml.safe_load((out / "config.yaml").read_text())
    assert config["seed"] == 3
    assert config["model"] == {"_target_": "tests.cli.toy.Toy", "shift": 0.0, "noise": {"scale": 0}}
    assert (config["inference"]["sweeps"], config["inference"]["chains"]) == (7, 2)
    assert [float(row["last"]) for row in rows(out / "metrics.csv")] == [0, 1, 2, 3]
    last, pooled = rows(out / "summary.csv")
    assert float(last["mean"]) == 1.5
    assert float(last["standard_error"]) == pytest.approx(math.sqrt(5 / 3 / 4))
    assert float(pooled["mean"]) == pytest.approx(1.0)
    printed = capsys.readouterr().out
    assert "1.500 ± 0.645" in printed
    assert str(out) in printed


def test_a_preset_crosses_sets_with_conditions(tmp_path):
    assert main(arguments(tmp_path, experiment="toy_table")) == 0
    means = {(r["data"], r["condition"]): r["mean"] for r in rows(tmp_path / "summary.csv") if r["metric"] == "last"}
    assert means == {
        ("small", "plain"): "0.5",
        ("small", "late / shifted"): "2.5",
        ("large", "plain"): "1.0",
        ("large", "late / shifted"): "3.0",
    }


def test_only_limit_and_own_overrides_cut_a_preset_down(tmp_path):
    assert main(arguments(tmp_path, "only=[large,plain]", "limit=2", "model.shift=5", experiment="toy_table")) == 0
    found = [(row["data"], row["condition"], row["last"]) for row in rows(tmp_path / "metrics.csv")]
    assert found == [("large", "plain", "5.0"), ("large", "plain", "6.0")]


def test_conditions_keep_their_keys_of_data_on_a_corpus_of_ones_own(tmp_path):
    assert main(arguments(tmp_path, "data=counting", "+conditions={few:['data.count=1'],more:['data.count=2']}")) == 0
    assert [row["condition"] for row in rows(tmp_path / "metrics.csv")] == ["few", "more", "more"]


def test_a_bad_piece_is_reported_and_the_run_goes_on(tmp_path, capsys):
    assert main(arguments(tmp_path, "data.bad=2")) == 0
    assert "2.mid: is truncated" in capsys.readouterr().err
    assert [row["error"] for row in rows(tmp_path / "metrics.csv")] == ["", "2.mid: is truncated", "", ""]
    assert rows(tmp_path / "summary.csv")[0]["pieces"] == "3"
    assert main(arguments(tmp_path / "nothing", "data.bad=1", "limit=1")) == 2


def test_a_killed_run_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    assert main(arguments(tmp_path / "whole")) == 0
    assert in_a_process(arguments(tmp_path / "killed"), TOY_KILL="3").returncode == -signal.SIGKILL
    monkeypatch.setenv("TOY_LOG", str(tmp_path / "measured"))
    assert main(arguments(tmp_path / "killed")) == 0
    assert (tmp_path / "measured").read_text() == "34"
    assert rows(tmp_path / "killed/summary.csv") == rows(tmp_path / "whole/summary.csv")


def test_other_settings_do_not_mix_into_a_finished_run(tmp_path, capsys):
    assert main(arguments(tmp_path)) == 0
    before = (tmp_path / "config.yaml").read_text()
    assert main(arguments(tmp_path, "model.shift=1")) == 2
    assert "another model.shift" in capsys.readouterr().err
    assert (tmp_path / "config.yaml").read_text() == before


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    out = tmp_path_factory.mktemp("serial")
    assert main(arguments(out, "seed=1,2", "-m")) == 0
    table = gathered(out, "--by-seed")
    assert [(row["condition"], row["pieces"]) for row in table[::2]] == [("seed=1", "4"), ("seed=2", "4")]
    assert table[0]["mean"] != table[2]["mean"]
    return table


SHARDED = ("-m", "seed=1,2", "shards=2", "shard=range(2)")


def test_shards_gather_to_the_serial_numbers(tmp_path, serial):
    assert main(arguments(tmp_path, *SHARDED)) == 0
    assert len(rows(tmp_path / "0/metrics.csv")) == 2
    assert gathered(tmp_path, "--by-seed") == serial


def test_gather_pools_seeds_with_their_spread(tmp_path, serial, capsys):
    assert main(arguments(tmp_path, *SHARDED)) == 0
    last, _ = gathered(tmp_path)
    means = [float(row["mean"]) for row in serial[::2]]
    assert (last["condition"], last["pieces"], last["seeds"]) == ("", "4", "2")
    assert float(last["mean"]) == pytest.approx(statistics.mean(means))
    assert float(last["seed_spread"]) == pytest.approx(statistics.stdev(means))
    by_job = [[float(row["last"]) for row in rows(tmp_path / f"{job}/metrics.csv")] for job in range(4)]
    pieces = [(a + b) / 2 for a, b in zip(by_job[0] + by_job[1], by_job[2] + by_job[3], strict=True)]
    assert float(last["standard_error"]) == pytest.approx(statistics.stdev(pieces) / 2)
    assert f"(sd {statistics.stdev(means):.3f})" in capsys.readouterr().out


def test_a_sweep_grows_and_keeps_what_it_has(tmp_path, serial, monkeypatch):
    out, log = tmp_path / "Zoë's sweep (1), [final]", tmp_path / "measured"
    assert main(arguments(out, "-m", "seed=1,2")) == 0
    monkeypatch.setenv("TOY_LOG", str(log))
    assert main(arguments(out, "-m", "seed=0,1,2")) == 0
    assert main(arguments(out, "-m", "seed=2,0", "batch_size=3")) == 0
    assert log.read_text() == "1234"
    table = gathered(out, "--by-seed")
    assert [row["mean"] for row in table[:4]] == [row["mean"] for row in serial]
    assert [row["condition"] for row in table[::2]] == ["seed=1", "seed=2", "seed=0"]
    for index in out.glob("*/run.json"):
        assert f"seed={json.loads(index.read_text())['seed']}" in (index.parent / ".hydra/overrides.yaml").read_text()


def test_run_survives_the_help_check_of_python_3_14(tmp_path, monkeypatch, capsys):
    add_argument = argparse.ArgumentParser.add_argument

    def check_help(self, action):
        if action.help and not isinstance(action.help, str):
            raise ValueError("badly formed help string")

    def checked(self, *names, **settings):
        self._check_help(action := add_argument(self, *names, **settings))
        return action

    monkeypatch.setattr(argparse._ActionsContainer, "_check_help", check_help, raising=False)
    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checked)
    assert main(arguments(tmp_path)) == 0
    with pytest.raises(SystemExit):
        main(["run", "--hydra-help"])
    assert "shell completion" in capsys.readouterr().out


def test_deterministic_holds_during_a_run_and_not_after_it(tmp_path, monkeypatch):
    monkeypatch.setattr(Onsets, "evaluate", lambda *_: {"on": float(torch.are_deterministic_algorithms_enabled())})
    assert main(arguments(tmp_path, "deterministic=true")) == 0
    assert rows(tmp_path / "summary.csv")[0]["mean"] == "1.0"
    assert not torch.are_deterministic_algorithms_enabled()


def test_a_ray_sweep_gives_the_serial_numbers(tmp_path, serial):
    pytest.importorskip("hydra_plugins.hydra_ray_launcher")
    local = "+hydra.launcher.ray.init={address:local,num_cpus:2,include_dashboard:false}"
    # Without a cluster file in its home folder, Ray asks the clouds' metadata services where it runs.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
    quiet = {"HOME": str(tmp_path), "RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    done = in_a_process(arguments(tmp_path, *SHARDED, "hydra/launcher=ray", f"+{local}"), **quiet)
    assert done.returncode == 0, done.stderr
    assert gathered(tmp_path, "--by-seed") == serial


def test_a_submitit_sweep_gives_the_serial_numbers(tmp_path, serial):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    done = in_a_process(arguments(tmp_path, "-m", "seed=1,2", "hydra/launcher=submitit_local"))
    assert done.returncode == 0, done.stderr
    assert gathered(tmp_path, "--by-seed") == serial


def test_a_run_folder_of_format_1_is_read_and_a_newer_one_refused(tmp_path, capsys):
    (tmp_path / "pieces").mkdir()
    index = {"format_version": 1, "mtlm": "0.1.0", "seed": 0, "overrides": [], "cells": [["", ""]]}
    piece = {"format_version": 1, "data": "", "condition": "", "piece": "a", "scores": {"f": [0.25, 1.0, False]}}
    (tmp_path / "run.json").write_text(json.dumps(index))
    (tmp_path / "pieces/a.metrics.json").write_text(json.dumps(piece))
    assert gathered(tmp_path)[0]["mean"] == "0.25"
    (tmp_path / "run.json").write_text(json.dumps(index | {"format_version": 99}))
    assert main(["gather", str(tmp_path)]) == 2
    assert "upgrade mtlm" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model=nothing", "there is no model 'nothing'; choose from"),
        ("model.shfit=1", "there is no key model.shfit; model has shift, noise"),
        ("model.noise.size=1", "model.noise has scale"),
        ("model.shift=far", "model.shift must be a number"),
        ("inference.sweeps=0", "at least 1"),
        ("inference=reversible_jump", "choose from gibbs, viterbi"),
        ("data=piano", "for rhythm, choose asap, counting, example, folder"),
        ("data=folder", "data.root has no default"),
        ("shard=1", "under shards=1"),
        ("only=[nothing]", "no set or condition 'nothing'"),
        ("device=cuda:99", "no device cuda:99"),
        ("batch_size=0", "batch_size must be a whole number of at least 1"),
        ("memory_gb=none", "memory_gb must be a number above 0"),
        ("deterministic=2", "true or false"),
        ("sede=1", "sede"),
    ],
)
def test_what_does_not_fit_is_refused_with_the_choices(tmp_path, capsys, override, message):
    assert main(arguments(tmp_path, override)) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
