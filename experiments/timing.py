"""What the benchmarks share: `key=value` settings, a timer that waits for the GPU, and peak memory."""

import resource
import sys
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch


def settings(**defaults: Any) -> SimpleNamespace:
    """`device` and `defaults`, overridden by `key=value` arguments. Each value takes its default's type."""
    values = {"device": "cpu", **defaults}
    for argument in sys.argv[1:]:
        key, _, text = argument.partition("=")
        if key not in values:
            sys.exit(f"unknown setting {key!r}; choose from {', '.join(values)}")
        values[key] = text.lower() == "true" if isinstance(values[key], bool) else type(values[key])(text)
    return SimpleNamespace(**values)


def best_time(work: Callable[[], object], device: torch.device | str = "cpu", repeats: int = 3) -> float:
    """The shortest of `repeats` runs, in seconds. With more than one, warm-up costs drop out."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        torch.get_device_module(torch.device(device)).synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_memory_gb() -> float:
    """The most main memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
