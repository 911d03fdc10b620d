"""The scripts of experiments/ that belong to no one system, at a small size."""

import re
from pathlib import Path
from subprocess import CompletedProcess

import pytest
import torch

ROOT = Path(__file__).parents[1]


def figures(output):
    return dict(re.findall(r"^\* (.*): (.*)$", output, re.MULTILINE))


def test_the_kernels_beside_their_peers(run_script):
    pytest.importorskip("dynamax", reason="needs the bench extra")
    found = figures(run_script("benchmark_kernels.py", "seconds=0.01", "scale=0.02", "chain=sticky"))
    assert len(found) == 9 + 2 and float(found["geometric mean"]) >= float(found["worst case"]) > 0


def test_counting_operations_and_reads(run_script):
    operations, reads = figures(run_script("count_operations.py", "data=example")).values()
    assert float(operations.replace(",", "")) > 10 * float(reads) > 0


def test_a_batch_beside_a_checkout(run_script):
    found = figures(run_script("benchmark_batches.py", "data=example", f"release={ROOT}", "turns=1"))
    assert found["rhythm, 1 pieces of example, wrong_values"] == "0.000 ± nan; it was 0.000 ± nan"


def test_the_start(run_script):
    (ratio,) = figures(run_script("benchmark_start.py", "takes=take", "seconds=0.001")).values()
    assert float(ratio) > 0


def test_one_table_has_the_figures_and_the_failures_and_no_path(run_script, monkeypatch, tmp_path):
    def run(command, **_):
        assert Path(command[1]).is_file() and command[-1] == "device=cpu"
        failed = "kernels" in command[1]
        return CompletedProcess(
            command, failed, "chatter\n* a | b: c: 1.5\n", f"OSError: no {tmp_path}/x.flac" * failed
        )

    monkeypatch.setenv("MTLM_DATA", str(tmp_path / "absent"))
    monkeypatch.setattr("subprocess.run", run)
    run_script("benchmark.py", "out=table.md")
    table = (tmp_path / "table.md").read_text()
    assert (
        "| kernels | FAILED | OSError: no x.flac |" in table and "| multipitch, generated | a \\| b: c | 1.5 |" in table
    )
    assert "CPU against GPU" in table and "chatter" not in table
    assert table.count("| 1.5 |") == 19


def test_a_device_beside_the_cpu(run_script):
    settings = "repeats=1", f"threads={torch.get_num_threads()}"
    assert len(figures(run_script("benchmark_gpu.py", "scale=0.004", *settings))) == 12 + 2
    _, shared = figures(run_script("benchmark_gpu.py", "model=rhythm", "data=example", *settings)).values()
    assert float(shared) == 1
