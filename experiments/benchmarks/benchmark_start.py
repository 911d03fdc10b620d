"""`mtlm rhythm` on the bundled takes from start to finish, beside a Python that only imports torch.

python experiments/benchmarks/benchmark_start.py [device=cuda] [takes=take,waltz] [seconds=12]
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import mtlm
from experiments.timing import figure, race, settings

options = settings(takes="take,waltz", seconds=12.0)
takes = [Path(mtlm.__file__).parent / "example" / f"{name}.mid" for name in options.takes.split(",")]
with tempfile.TemporaryDirectory() as folder:
    output = ["-o", Path(folder, "score.musicxml"), "--device", options.device]
    commands = [["-c", "import torch"], *(["-m", "mtlm", "rhythm", take, *output] for take in takes)]
    calls = [partial(subprocess.run, [sys.executable, *each], check=True, capture_output=True) for each in commands]
    for call in calls[1:]:
        call()  # The first run compiles the loops.
    alone, *times = race(calls, "cpu", options.seconds)
for take, seconds in zip(takes, times, strict=True):
    figure(f"mtlm rhythm {take.name}, time over that of importing torch", seconds / alone)
