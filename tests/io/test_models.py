import json
import pickle
from pathlib import Path

import pytest
import safetensors.torch
import torch

from mtlm.errors import InputError
from mtlm.io import load_model, models, save_model
from mtlm.language.melody.base import MelodyModel
from mtlm.saveable import Saveable

VERSION_1 = Path(__file__).with_name("tiny_v1.safetensors")


class Tiny(Saveable, kind="test-tiny"):
    def __init__(self, size=2, reach=1):
        super().__init__()
        self.size, self.reach = size, reach
        self.register_buffer("table", torch.rand(size))
        self.distances = torch.arange(reach) - torch.arange(reach)[:, None]


class Other(Saveable, kind="test-other"):
    pass


def forge(file, **changes):
    about = {"version": 1, "kind": "test-tiny", "config": {}} | changes
    return file(safetensors.torch.save({"table": torch.zeros(2)}, {"mtlm": json.dumps(about)}), ".safetensors")


def test_a_model_comes_back_and_the_random_generator_stays(file):
    model, path = Tiny(5, reach=3), file("", ".safetensors")
    save_model(model, path, credit="Made up")
    state = torch.get_rng_state()
    back = load_model(path, Tiny)
    assert back.config() == model.config() and back.table.equal(model.table) and torch.get_rng_state().equal(state)
    assert b"Made up" in path.read_bytes()


def test_a_file_of_format_version_1_still_loads():
    assert load_model(VERSION_1, Tiny).table.tolist() == [0.25, 0.5, 0.75]


def test_shipped_tables_load_by_name(monkeypatch):
    monkeypatch.setattr(models, "TABLES", VERSION_1.parent)
    assert load_model("tiny_v1").size == 3
    with pytest.raises(InputError, match="the tables are tiny_v1"):
        load_model("tiny")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 3}, "format version 3"),
        ({"kind": "os.system"}, "unknown kind"),
        ({"kind": "test-other"}, "holds a Other, where a Tiny"),
        ({"config": {"size": 3}}, "not a valid"),
        ({"config": {"colour": 3}}, "not a valid"),
        ({"config": {"size": 10**9}}, "far more than it holds"),
        ({"config": {"reach": 10**4}}, "far more than it holds"),
    ],
)
def test_a_forged_file_is_refused(file, changes, cause):
    with pytest.raises(InputError, match=cause):
        load_model(forge(file, **changes), Tiny)


def test_two_classes_of_one_name_are_told_apart():
    with pytest.raises(InputError) as error:
        load_model("voice", MelodyModel)
    assert str(error.value) == (
        "voice: holds a mtlm.language.voice.melody.MelodyModel, where a mtlm.language.melody.base.MelodyModel is needed"
    )


class Deep(Saveable, kind="test-deep"):
    def __init__(self, layers=1):
        super().__init__()
        self.layers = layers
        self.stack = torch.nn.Sequential(*(torch.nn.Linear(1, 1) for _ in range(layers)))


def test_a_file_cannot_ask_for_millions_of_layers_but_may_hold_hundreds(file):
    with pytest.raises(InputError, match="far more than it holds"):
        load_model(forge(file, kind="test-deep", config={"layers": 10**7}))
    save_model(Deep(300), path := file("", ".safetensors"))
    assert len(load_model(path).stack) == 300


def test_a_model_that_holds_nan_is_refused_by_name(tmp_path):
    model, path = Tiny(), tmp_path / "diverged.safetensors"
    model.table[0] = -torch.inf
    save_model(model, path)
    assert load_model(path).table[0] == -torch.inf
    model.table[1] = torch.nan
    save_model(model, path)
    with pytest.raises(InputError, match=r"diverged\.safetensors: its tensor 'table' holds NaN"):
        load_model(path)


@pytest.mark.parametrize(("table", "value"), [("rhythm_markov", torch.inf), ("rhythm_cues", -torch.inf)])
def test_an_infinite_weight_is_blamed_on_its_file(tmp_path, table, value):
    model = load_model(table)
    next(model.parameters()).data.view(-1)[0] = value
    save_model(model, tmp_path / "diverged.safetensors")
    with pytest.raises(InputError, match=rf"diverged\.safetensors: its tensor .* holds {value};"):
        load_model(tmp_path / "diverged.safetensors")


def test_a_pickle_is_not_opened(file):
    with pytest.raises(InputError, match="not a model saved by mtlm"):
        load_model(file(pickle.dumps({"table": [1, 2]}), ".pt"))


def test_a_subclass_without_a_kind_of_its_own_is_not_saved_as_its_parent(tmp_path):
    with pytest.raises(TypeError, match="needs a name"):
        save_model(type("Child", (Tiny,), {})(), tmp_path / "child.safetensors")
