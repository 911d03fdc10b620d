"""A run's folder belongs to one run at a time, and files keep their names."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import yaml

import mtlm
from mtlm import InputError
from mtlm.cli import main
from mtlm.cli.records import RunFolder
from tests.cli.test_run import arguments, rows


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert main(arguments(out)) == 0
    return yaml.safe_load((out / "config.yaml").read_text())


def running(out, config, shard=0, shards=1):
    """The claim of a run that has started in `out`, and has measured nothing yet."""
    (out / "mtlm.log").touch()
    return RunFolder(out).claimed([], 0, [("", "", config)], shard, shards)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("overrides", [["model.shift=1"], ["shards=2", "shard=1"]])
def test_a_second_run_is_refused_and_changes_nothing(tmp_path, capsys, config, overrides):
    with running(tmp_path, config):
        before = contents(tmp_path)
        assert main(arguments(tmp_path, *overrides)) == 2
        assert "is in use by another run" in capsys.readouterr().err
        assert contents(tmp_path) == before


def test_of_runs_that_start_together_one_gets_the_folder(tmp_path):
    def start(shift):
        claim = RunFolder(tmp_path).claimed([], 0, [("", "", {"shift": shift})], 0, 1)
        try:
            claim.__enter__()
        except InputError:
            return None
        return claim

    with ThreadPoolExecutor(4) as pool:
        claims = list(pool.map(start, range(4)))
        (winner,) = (shift for shift, claim in enumerate(claims) if claim is not None)
    assert yaml.safe_load((tmp_path / "config.yaml").read_text()) == {"shift": winner}


def test_shards_with_the_same_settings_share_a_folder(tmp_path, capsys, config):
    with running(tmp_path, config, 0, 2):
        assert main(arguments(tmp_path, "shards=2", "shard=1", "model.shift=1")) == 2
        assert "another model.shift" in capsys.readouterr().err
        assert main(arguments(tmp_path, "shards=2", "shard=1")) == 0
    assert main(arguments(tmp_path, "shards=2", "shard=0")) == 0
    assert len(rows(tmp_path / "metrics.csv")) == 4


@pytest.mark.parametrize(("name", "sweep"), [("x${seed}", []), (r"${ a\${b}\\", ["-m"])])
def test_a_name_is_never_expanded(tmp_path, monkeypatch, name, sweep):
    monkeypatch.chdir(tmp_path)
    for folder, take in ((name, "meant.mid"), ("x0", "other.mid")):
        Path(folder).mkdir()
        shutil.copy(Path(mtlm.__file__).parent / "example/take.mid", Path(folder, take))
    command = ["run", *sweep, "model=rhythm_markov", "data=folder"]
    assert main([*command, f"data.root={name}", f"out=out {name}"]) == 0
    assert sorted(os.listdir()) == sorted([name, "x0", f"out {name}"])
    assert [row["piece"] for row in rows(Path(f"out {name}", "0" if sweep else "", "metrics.csv"))] == ["meant.mid"]


def test_a_name_is_not_expanded_when_there_is_no_such_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["run", "model=rhythm_markov", "data=folder", "data.root=x${seed}"]) == 2
    assert "x${seed}: no such folder" in capsys.readouterr().err
