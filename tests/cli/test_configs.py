"""Every shipped config builds, and its resolved form builds the same thing again."""

import pytest
import torch

from mtlm.cli.build import build, build_inference, target_of, with_defaults
from mtlm.cli.configs import CONFIG_DIR, composed, config_search
from mtlm.datasets import Corpus
from mtlm.systems import SYSTEMS, Method, Transcriber


def names(group):
    return sorted(file.stem for file in (CONFIG_DIR / group).glob("*.yaml"))


@pytest.fixture(scope="module", autouse=True)
def _hydra():
    with config_search():
        yield


@pytest.mark.parametrize("name", names("model"))
def test_a_model_is_rebuilt_from_its_resolved_config(name):
    config = composed([f"model={name}"])["model"]
    torch.manual_seed(0)
    model = build(config, "model")
    resolved = with_defaults(config, model)
    torch.manual_seed(0)
    again = build(resolved, "model")
    assert with_defaults(resolved, again) == resolved
    torch.testing.assert_close(again.state_dict(), model.state_dict(), equal_nan=True)
    if isinstance(model, Transcriber):
        assert {method.name for method in model.methods()} <= set(names("inference"))


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_systems_config_leaves_every_default_to_its_class(system):
    config = composed([f"model={system}"])["model"]
    package = "mtlm.pipelines" if system in ("rhythm", "singing", "voice") else f"mtlm.systems.{system}"
    assert config == {"_target_": f"{package}.{system.capitalize()}Transcriber"}


@pytest.mark.parametrize("name", sorted(set(names("inference")) - {"auto"}))
def test_an_inference_config_has_its_methods_name(name):
    method = build(composed([f"inference={name}"])["inference"], "inference")
    assert isinstance(method, Method)
    assert method.name == name


@pytest.mark.parametrize("name", names("data"))
def test_a_data_config_names_a_corpus(name):
    assert issubclass(target_of(composed([f"data={name}"])["data"], "data"), Corpus)


@pytest.mark.parametrize("name", names("experiment"))
def test_every_condition_of_a_preset_builds(name):
    preset = composed([f"experiment={name}"])
    for overrides in preset["conditions"].values() or [[]]:
        config = composed([f"experiment={name}", *overrides])
        model = build(config["model"], "model")
        assert isinstance(model, torch.nn.Module)
        if isinstance(model, Transcriber):
            assert isinstance(build_inference(model, config["inference"]), Method)
