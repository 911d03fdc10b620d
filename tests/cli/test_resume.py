"""A resumed run gives no figure that its model, inputs, device or versions would not give today."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import mtlm
from mtlm import io
from mtlm.cli import main
from mtlm.language.rhythm import MarkovModel

EXAMPLE = Path(mtlm.__file__).parent / "example"
RUN = ["run", "model=rhythm_markov", "model.language=mine.safetensors", "data=folder", "data.root=takes", "out=run"]


@pytest.fixture(autouse=True)
def finished(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("takes").mkdir()
    for name in "ab":
        shutil.copy(EXAMPLE / "take.mid", f"takes/{name}.mid")
        shutil.copy(EXAMPLE / "take.csv", f"takes/{name}.csv")
    io.save_model(io.load_model("rhythm_markov"), "mine.safetensors")
    assert main(RUN) == 0
    capsys.readouterr()
    return records()


def records():
    return {file.name[0]: json.loads(file.read_text()) for file in Path("run/pieces").glob("*.metrics.json")}


def redone(*overrides):
    assert main([*RUN, *overrides]) == 0
    return sorted(name for name, record in records().items() if "earlier" in record)


def test_the_record_names_what_it_was_made_from_and_nothing_is_redone_without_cause(finished, capsys):
    facts = finished["a"]["made_from"]
    assert (facts["mtlm"], facts["torch"], facts["device"]) == (mtlm.__version__, torch.__version__, "cpu")
    Path("takes/a.mid").write_bytes(Path("takes/a.mid").read_bytes())
    io.save_model(io.load_model("mine.safetensors"), "mine.safetensors", credit="the same tables")
    assert redone() == []
    assert records() == finished
    assert capsys.readouterr().err == ""


def test_a_changed_model_file_redoes_every_piece_and_keeps_the_earlier_figures(finished, capsys):
    io.save_model(MarkovModel(), "mine.safetensors")
    assert redone("limit=1") == ["a", "b"]
    assert "2 pieces measured again, as the folder's figures came from another model" in capsys.readouterr().err
    assert records()["a"]["earlier"] == [finished["a"]]
    assert records()["a"]["scores"] != finished["a"]["scores"]


@pytest.mark.parametrize("changed", ["b.mid", "b.csv"])
def test_a_changed_source_or_reference_redoes_that_piece_alone(changed):
    take = mtlm.Result.of(mtlm.music.Transcription(io.read_notes("takes/b.csv")[:-1]))
    take.save(f"takes/{changed}")
    assert redone() == ["b"]


@pytest.mark.parametrize("fact", ["mtlm", "torch", "device"])
def test_another_version_or_device_redoes_the_piece(finished, fact):
    finished["a"]["made_from"][fact] = "another"
    Path("run/pieces/a.mid.metrics.json").write_text(json.dumps(finished["a"]))
    assert redone() == ["a"]


def test_a_piece_that_left_the_data_set_leaves_the_tables(capsys):
    Path("takes/b.mid").unlink()
    assert redone() == ["b"]
    assert "scores" not in records()["b"]
    assert "b.mid: is no longer in the data set" in capsys.readouterr().out
