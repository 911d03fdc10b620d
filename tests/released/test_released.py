"""What was released keeps working: its names, arguments, flags and configs, and the files that it saved."""

import csv
import json
import shutil
from functools import cache
from pathlib import Path

import pytest
import torch
import yaml

import mtlm
from mtlm import io
from mtlm.cli import main
from mtlm.cli.configs import config_search
from mtlm.cli.records import _first_change
from tests.released import interface

HERE = Path(__file__).parent
EXAMPLE = Path(mtlm.__file__).parent / "example"
model_config, todays_configs = cache(interface.model_config), cache(interface.configs)


@pytest.fixture(scope="module", params=["72c3bbf", "0818dea", "fa99728", "99e081e"])
def released(request):
    return yaml.safe_load((HERE / f"{request.param}.yaml").read_text())


def accepts(new, old):
    """Whether every call that fitted the arguments `old` fits `new`."""

    def parts(words):
        named = [word for word in words.split() if word[0] != "*"]
        by_place = [word.rstrip("=") for word in words.split("*")[0].split()]
        return by_place, {word.rstrip("=") for word in named}, {word for word in named if word[-1] != "="}

    (old_places, old_names, old_needed), (places, names, needed) = parts(old), parts(new)
    in_order = places[: len(old_places)] == old_places
    return in_order and old_names <= names and needed <= old_needed and ("**" in new or "**" not in old)


@pytest.mark.parametrize(
    ("new", "fits"),
    [("a b= d= * c=", True), ("a= b= c=", True), ("a * b= c=", False), ("a b= * c= d", False), ("x b= * c=", False)],
)
def test_the_comparison_of_arguments(new, fits):
    assert accepts(new, "a b= * c=") == fits


def test_names_and_arguments(released):
    broken = {}
    for name, old in released["names"].items():
        try:
            value = interface.resolve(name)
        except (ImportError, AttributeError):
            broken[name] = "is gone"
            continue
        if old is not None and not accepts(interface.arguments(value), old):
            broken[name] = f"took ({old}) and takes ({interface.arguments(value)})"
    assert broken == {}


def test_flags(released):
    flags = interface.flags()
    assert [
        (c, flag) for c, old in released["flags"].items() for flag in old.split() if flag not in flags[c].split()
    ] == []


def test_configs_keep_their_names_and_keys_and_a_run_of_each_model_would_resume(released):
    with config_search():
        configs = todays_configs()
        changes = {name: _first_change(old, model_config(name)) for name, old in released["models"].items()}
    assert [(key, name) for key, old in released["configs"].items() for name in old if name not in configs[key]] == []
    assert {name: change for name, change in changes.items() if change} == {}


@pytest.mark.parametrize("saved", ["run_v1", "run_v2"])
def test_a_released_model_opens_and_scores_as_it_did(tmp_path, saved):
    values = torch.tensor([24, 12, 12, 36, 12, 48])
    expected = json.loads((HERE / saved / "log_prob.json").read_text())
    model = io.load_model(HERE / saved / "mine.safetensors")
    assert float(model.log_prob(values)) == pytest.approx(expected, abs=1e-4)
    io.save_model(model, tmp_path / "again.safetensors")
    assert float(io.load_model(tmp_path / "again.safetensors").log_prob(values)) == pytest.approx(expected, abs=1e-4)


def rows(file):
    return list(csv.DictReader(Path(file).read_text().splitlines()))


def enter_copy(saved, tmp_path, monkeypatch):
    """Work in a copy of a saved run, with its take and a second one. Gives the command that resumes it on both."""
    monkeypatch.chdir(shutil.copytree(HERE / saved, tmp_path / "copy"))
    Path("takes").mkdir()
    for name in "ab":
        shutil.copy(EXAMPLE / "take.mid", f"takes/{name}.mid")
        shutil.copy(EXAMPLE / "take.csv", f"takes/{name}.csv")
    overrides = json.loads(Path("run/run.json").read_text())["overrides"]
    return ["run", *(item for item in overrides if item != "limit=1")]


@pytest.mark.parametrize("saved", ["run_v1", "run_v2"])
def test_a_released_run_opens(tmp_path, monkeypatch, saved):
    enter_copy(saved, tmp_path, monkeypatch)
    assert main(["gather", "run", "-o", "table.csv"]) == 0
    assert [row["mean"] for row in rows("table.csv")] == [row["mean"] for row in rows("run/summary.csv")]


def test_a_run_of_format_1_resumes_and_notices_a_later_change(tmp_path, monkeypatch, capsys):
    command = enter_copy("run_v1", tmp_path, monkeypatch)
    (before,) = rows("run/metrics.csv")
    assert main(command) == 0
    first, second = rows("run/metrics.csv")
    assert {key: first[key] for key in before} == before
    assert (second["piece"], second["error"]) == ("b.mid", "")
    assert "1 piece kept unchecked" in capsys.readouterr().err
    io.save_model(io.load_model("rhythm_markov"), "mine.safetensors")
    assert main(command) == 0
    assert "2 pieces measured again" in capsys.readouterr().err


def test_a_run_of_format_2_resumes_with_the_same_notes_and_notices_a_later_change(tmp_path, monkeypatch, capsys):
    command = enter_copy("run_v2", tmp_path, monkeypatch)
    (before,) = rows("run/metrics.csv")
    del before["seconds"]  # Under another version of mtlm or torch, the piece is measured again.
    saved_notes = io.read_notes("run/pieces/a.mid.csv")
    assert main(command) == 0
    first, second = rows("run/metrics.csv")
    assert {key: first[key] for key in before} == before
    assert {key: second[key] for key in before} == before | {"piece": "b.mid"}
    notes = io.read_notes("run/pieces/b.mid.csv")
    for name, column in saved_notes.columns().items():
        torch.testing.assert_close(getattr(notes, name), column, rtol=0, atol=1e-3)
    capsys.readouterr()
    io.save_model(io.load_model("rhythm_markov"), "mine.safetensors")
    assert main(command) == 0
    assert "2 pieces measured again" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("release", "chosen", "key", "old"),
    [("0.2.0", [], "inference.sweeps", 30), ("0.4.0", ["language=singing_gru"], "language.share", 0.25)],
)
def test_a_run_from_before_a_default_changed_resumes(tmp_path, capsys, release, chosen, key, old):
    command = ["run", "model=singing", "data=singing_simulated", "data.bars=1", "limit=1", f"out={tmp_path}"]
    command += chosen
    assert main([*command, f"{key}={old}"]) == 0
    assert main(command) == 2 and f"{key}; choose another folder" in capsys.readouterr().err
    for file in (tmp_path / "run.json", *tmp_path.glob("pieces/*.metrics.json")):
        file.write_text(file.read_text().replace(mtlm.__version__, release))
    assert main(command) == 0
    (record,) = (json.loads(file.read_text()) for file in tmp_path.glob("pieces/*.metrics.json"))
    assert record["scores"] and record["earlier"][0]["scores"]
