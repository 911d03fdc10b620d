"""The scripts of experiments/ that belong to no one system, at a small size."""

import re

import pytest


@pytest.mark.parametrize("batched", ["true", "false"])
def test_counting_operations(run_script, batched):
    output = run_script("count_operations.py", "data=example", f"batched={batched}")
    assert int(re.search(r"1 pieces of example: ([\d,]+) operations", output)[1].replace(",", "")) > 1000


def test_the_kernels_beside_their_peers(run_script):
    pytest.importorskip("dynamax", reason="needs the bench extra")
    assert "geometric mean" in run_script("benchmark_kernels.py", "seconds=0.01", "scale=0.05").lower()
