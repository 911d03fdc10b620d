"""What the benchmarks share: `key=value` settings, timers that wait for the GPU, peak memory, and their figures."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import torch

FIGURE = "* "
"""A line of output that starts so holds a name and a value, which `benchmark.py` puts in its table."""

_TURNS = 3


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


def race(calls: Sequence[Callable[[], object]], device: torch.device | str, seconds: float) -> list[float]:
    """Each call's best time in about `seconds`. They take turns, so that a change of load on the machine hits all."""
    best, spent = [math.inf] * len(calls), [0.0] * len(calls)
    for turn in range(1, _TURNS + 1):
        for index, call in enumerate(calls):
            while spent[index] < seconds * turn / _TURNS:
                taken = best_time(call, device, repeats=1)
                best[index], spent[index] = min(best[index], taken), spent[index] + taken
    return best


def figure(name: str, value: float | str) -> None:
    """Print one figure. A number gets three digits."""
    text = value if isinstance(value, str) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    print(f"{FIGURE}{name}: {text}", flush=True)


def peak_memory_gb() -> float:
    """The most main memory that this process has held; NaN on Windows, which has no `resource`."""
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
