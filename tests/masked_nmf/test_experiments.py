import re

import pytest


def test_the_front_end_benchmark_agrees_with_its_peers(run_script):
    for peer in ("librosa", "sklearn"):
        pytest.importorskip(peer)
    output = run_script("benchmark_frontend.py", "seconds=1", "iterations=4", "repeats=1", "sweeps=2")
    ours, scikit_learn, *_ = map(float, re.findall(r"divergence (\S+)", output))
    assert ours == pytest.approx(scikit_learn, rel=1e-3)
    assert "into 926 bins" in output and "after 2 sweeps" in output
