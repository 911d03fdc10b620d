"""A GPU with the Triton kernels, beside the same GPU without them and beside the CPU, in one run.

    # the chain's recursions
    python experiments/benchmarks/benchmark_gpu.py device=cuda
    # a system, from its files
    python experiments/benchmarks/benchmark_gpu.py device=cuda model=rhythm data=hands [pieces=12]
    python experiments/benchmarks/benchmark_gpu.py device=cuda model=singing recording=song.flac

`reference` is the tensor program on the GPU, which `MTLM_KERNELS=torch` selects.
Each time is the best of `repeats` calls, after one that compiles. The CPU has `threads`.
"""

import os
import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest import mock

import torch

import mtlm
from experiments.benchmarks.workloads import Workload
from experiments.timing import best_time, figure, settings
from mtlm import inference
from mtlm.cli.build import build
from mtlm.cli.configs import composed, config_search

SHAPES = [(1, 30000, 24), (64, 1000, 24), (32, 500, 256)]
"""(batch, steps, states), as in `benchmark_kernels.py`."""


def engine(name: str) -> AbstractContextManager[Any]:
    return mock.patch.dict(os.environ, MTLM_KERNELS="torch") if name == "reference" else nullcontext()


def timed(name: str, work: Callable[[], Any]) -> tuple[float, Any]:
    """The best time of `work` under this engine, and its result."""
    with engine(name):
        torch.manual_seed(0)
        result = work()
        return best_time(work, options.device, 1 if name == "reference" else options.repeats), result


def recursions() -> None:
    gains = []
    for batch, steps, states in SHAPES:
        shape = batch, round(options.scale * steps), states
        tables = torch.randn(states).log_softmax(-1), torch.randn(states, states).log_softmax(-1), torch.randn(shape)
        on_gpu = [table.to(options.device) for table in tables]
        for name in ("log_likelihood", "viterbi", "posteriors", "sample_paths"):
            function = getattr(inference, name)
            seconds = {"CPU": timed("CPU", partial(function, *tables))[0]}
            seconds |= {each: timed(each, partial(function, *on_gpu))[0] for each in ("reference", "kernels")}
            gains.append(seconds["reference"] / seconds["kernels"])
            figure(f"{name} {shape}, ms", ", ".join(f"{each} {1e3 * time:.2f}" for each, time in seconds.items()))
    figure("kernels' speed over the reference's, geometric mean", statistics.geometric_mean(gains))
    figure("kernels' speed over the reference's, worst case", min(gains))


def shared_notes(results: list[Any], others: list[Any]) -> float:
    """The share of notes that both have, at the same pitch, millisecond and place in the score."""

    def notes(results: list[Any]) -> set[tuple[float, ...]]:
        rows = set()
        for piece, result in enumerate(results):
            columns = result.notes.pitch, (1000 * result.notes.onset_s).round(), result.notes.score_onset_q
            rows |= {
                (piece, *row) for row in zip(*(each.tolist() for each in columns if each is not None), strict=True)
            }
        return rows

    first, second = notes(results), notes(others)
    return len(first & second) / len(first | second)


def system() -> None:
    if options.recording:
        with config_search(None) as search:
            model = build(composed([*search, f"model={options.model}", "data=example"])["model"], "model")
        run, name = partial(mtlm.transcribe_batch, [options.recording], model), "a recording"
    else:
        work = Workload(options.model, options.data, options.pieces)
        model, run, name = work.model, work.run, f"{len(work.pieces)} of {options.data}"

    seconds, results = {}, {}
    for each in ("CPU", "reference", "kernels"):
        model.to("cpu" if each == "CPU" else options.device)
        seconds[each], results[each] = timed(each, run)
    played = sum(float(result.notes.offset_s.max()) for result in results["CPU"])
    name = f"{options.model}, {name} ({played:.0f} s)"
    figure(f"{name}, s", ", ".join(f"{each} {time:.3f}" for each, time in seconds.items()))
    figure(f"{name}, notes shared with the CPU", shared_notes(results["kernels"], results["CPU"]))


options = settings(model="", data="", recording="", pieces=12, repeats=3, threads=2, scale=1.0)
if __name__ == "__main__":
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    system() if options.model else recursions()
