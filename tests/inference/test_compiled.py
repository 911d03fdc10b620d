"""The compiled loops' own `exp` and `log`, and their cache."""

import importlib.util
import sys

import numba
import numpy as np
import pytest

from mtlm.inference.kernels.simd import exp, lanes, load_row, log, store_row

LOOP = """
from mtlm.inference.kernels.compiled import loop

@loop
def double(x):
    return 2 * x
"""


@numba.njit
def exp_and_log(exponents, numbers):
    """In place."""
    for i in range(0, len(numbers), lanes(numbers)):
        store_row(exponents, (i,), exp(load_row(exponents, (i,), 0)))
        store_row(numbers, (i,), log(load_row(numbers, (i,), 1)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exp_and_log_are_right_to_a_few_roundings(dtype):
    info = np.finfo(dtype)
    exponents = np.linspace(np.log(info.tiny) + 1.01, 0, 20_001, dtype=dtype)
    numbers = np.concatenate([np.exp(exponents[::2]), np.linspace(0.5, 1000, 10_000, dtype=dtype)])
    powers, logarithms = exponents.copy(), numbers.copy()
    exp_and_log(powers, logarithms)
    np.testing.assert_allclose(powers, np.exp(exponents.astype(float)), rtol=2 * info.eps)
    np.testing.assert_allclose(logarithms, np.log(numbers.astype(float)), rtol=3 * info.eps)

    edges, ones = np.array([0, np.log(info.tiny), info.min, -np.inf, np.nan], dtype), np.ones(5, dtype)
    exp_and_log(edges, ones)
    assert edges.tolist() == [1, 0, 0, 0, 0] and not ones.any()


@pytest.mark.parametrize("has_home", [True, False])
def test_a_loop_is_cached_for_the_user_if_the_installation_is_read_only(has_home, tmp_path, monkeypatch):
    def loaded():
        specification = importlib.util.spec_from_file_location("installed_loops", source)
        module = importlib.util.module_from_spec(specification)
        monkeypatch.setitem(sys.modules, specification.name, module)
        specification.loader.exec_module(module)
        assert module.double(2) == 4
        return module.double

    # A file in a folder's place stops even root from writing there.
    source, home = tmp_path / "installed_loops.py", tmp_path / "home"
    source.write_text(LOOP)
    (tmp_path / "__pycache__").touch()
    home.mkdir() if has_home else home.touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    assert not loaded().stats.cache_hits
    assert bool(loaded().stats.cache_hits) == has_home
