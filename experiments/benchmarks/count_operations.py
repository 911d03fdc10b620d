"""What a GPU would be asked for: the tensor operations to launch, and the reads for which the host waits.

    python experiments/benchmarks/count_operations.py [release=fa99728] [hands=FILE] [song=FILE] [voice=FILE]
        [multipitch=FILE]
    python experiments/benchmarks/count_operations.py model=rhythm data=rhythm [pieces=12] [batched=false]
        [with=inference=viterbi]

The first form lists the four default paths, each on one piece, from its file to its result. The files default to the
first of their kind under $MTLM_DATA, and a path with no file is skipped. With `release`, a commit of this repository or
a checkout, it also gives the share of that version's operations.

The second counts a batch of `data`, for each second of input up to each piece's last note. `with` takes further Hydra
overrides.

Both run on the tests' simulated CUDA device, which takes a GPU's paths through the code, kernels included.
"""

import contextlib
import math
import os
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import mtlm
from experiments.benchmarks import releases
from experiments.benchmarks.workloads import Workload, model_of
from experiments.timing import figure, settings
from mtlm.systems import batching

DEFAULT_PATHS = {
    "hands": ("rhythm", "hands/*.mid"),
    "song": ("singing", "songs/*.flac"),
    "voice": ("voice", "voice/vocadito*.flac"),
    "multipitch": ("multipitch", "piano/*.flac"),
}
"""Each one's model, and where its real pieces lie."""


class Operations(TorchDispatchMode):
    """Counts the operations that reach torch's dispatcher.

    A view launches nothing, and does not count. One of our own operators counts for its kernel, and once more for each
    of its results, which it may have to fill with zeros.
    """

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        results = func(*args, **(kwargs or {}))
        self.count += not func.is_view
        if func.namespace == "mtlm":
            self.count += len(tree_leaves(results))
        return results


def counted(model: torch.nn.Module, work: Callable[[], Any]) -> tuple[int, int, Any]:
    """The operations and the reads of `work()` with `model` on the simulated device, and its result."""
    # Each version has its own simulated device, which knows its kernels.
    devices = runpy.run_path(str(Path(mtlm.__file__).parents[1] / "tests" / "devices.py"))
    with devices["SimulatedCuda"](math.inf) as simulation, torch.backends.cudnn.flags(enabled=False):
        model.to(devices["CUDA"])
        with Operations() as operations:
            result = work()
        return operations.count, simulation.reads.total(), result


def count_path(name: str) -> tuple[int, int]:
    """The operations and the reads of one default path."""
    model = model_of(DEFAULT_PATHS[name][0])
    torch.manual_seed(0)
    operations, reads, _ = counted(model, lambda: model.transcribe(getattr(options, name)))
    return operations, reads


def list_default_paths() -> None:
    earlier = releases.worker(__file__, options.release) if options.release else contextlib.nullcontext()
    with earlier as ask_then:
        for name in DEFAULT_PATHS:
            file = getattr(options, name)
            if not file:
                print(f"{name}: no file; give {name}=FILE")
                continue

            label = f"{name}, {Path(file).name}"
            operations, reads = count_path(name)
            figure(f"{label}, operations", operations)
            figure(f"{label}, host reads", reads)
            if ask_then is not None:
                operations_then, reads_then = ask_then(name)
                print(f"{label}: {operations_then:,} operations and {reads_then:,} reads in the release")
                figure(f"{label}, operations over {Path(options.release).name}'s", operations / operations_then)


def count_batch() -> None:
    work = Workload(options.model, options.data, options.pieces, getattr(options, "with").split())
    # A batch that fails would be halved, and its pieces counted one by one.
    with mock.patch.object(batching, "_without_locals", side_effect=RuntimeError("a batch failed")):
        operations, reads, results = counted(work.model, lambda: work.run(batched=options.batched))

    seconds = sum(float(result.notes.offset_s.max()) for result in results)
    name = f"{options.model}, {len(results)} pieces of {options.data}"
    print(f"{name}: {operations:,} operations and {reads:,} reads for {seconds:.0f} s")
    figure(f"{name}, operations a second", operations / seconds)
    figure(f"{name}, host reads a second", reads / seconds)


home = Path(os.environ.get("MTLM_DATA", "data"))
files = {name: str(min(home.glob(pattern), default="")) for name, (_, pattern) in DEFAULT_PATHS.items()}
options = settings(**files, release="", model="rhythm", data="", pieces=12, batched=True, serve=False, **{"with": ""})
if __name__ == "__main__":
    if options.serve:
        releases.serve(count_path)
    elif options.data:
        count_batch()
    else:
        list_default_paths()
