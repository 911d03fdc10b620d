"""The scripts that measure the trellis's kernels, at a small size."""

import io
import json
import re
from pathlib import Path

import mtlm

WALTZ = Path(mtlm.__file__).parent / "example" / "waltz.mid"


def test_the_default_paths_are_listed_and_two_hands_launch_nothing_at_each_onset(run_script):
    output = run_script("count_operations.py", f"hands={WALTZ}", "song=", "voice=", "multipitch=")
    assert re.findall(r"^(\w+): no file", output, re.MULTILINE) == ["song", "voice", "multipitch"]
    (operations,) = re.findall(r"hands, waltz.mid, operations: (.*)", output)
    assert 0 < int(operations.replace(",", "")) < 8000  # The tensor program takes about 15,000.


def test_a_worker_times_each_case(run_script, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("hands\ntraining\ngibbs\n"))
    output = run_script("benchmark_trellis.py", "serve=true", "pieces=1", "sweeps=1")
    times = [json.loads(line) for line in output.splitlines()]
    assert len(times) == 3 and min(map(min, times)) > 0
