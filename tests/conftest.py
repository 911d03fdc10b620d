import os
import runpy
import sys
from pathlib import Path

import pytest
import torch

from mtlm.seeding import seeded

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="the seed of torch's generator before each test and fixture")


@pytest.fixture(autouse=True)
def _seed(pytestconfig):
    torch.manual_seed(pytestconfig.getoption("seed"))


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef, request):
    """A fixture that tests share is built before `_seed`, and must not depend on which tests ran earlier."""
    if fixturedef.scope == "function":
        return (yield)
    with seeded(request.config.getoption("seed")):
        return (yield)


@pytest.fixture(scope="session")
def real_data():
    """`real_data("piano")` is that folder of the development data, or skips the test."""

    def folder(name):
        path = Path(os.environ.get("MTLM_DATA", Path(__file__).parents[2] / "shared" / "data")) / name
        if not path.exists():
            pytest.skip(f"the development data has no {name}; set MTLM_DATA")
        return path

    return folder


@pytest.fixture
def run_script(monkeypatch, capsys, tmp_path):
    """`run_script("benchmark_voice.py", "notes=4")` runs that script of experiments/ here, and returns its output."""
    folder = Path(__file__).parents[1] / "experiments"

    def run(name, *arguments):
        (script,) = folder.rglob(name)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    return run


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
