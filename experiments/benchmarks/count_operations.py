"""What a batch of pieces would ask of a GPU: the tensor operations to launch, and the reads for which the host waits.

    python experiments/benchmarks/count_operations.py model=rhythm data=rhythm [pieces=12] [batched=false]
        [with=inference=viterbi]

It runs on the tests' simulated CUDA device, so it takes a GPU's paths through the code and needs none. The figures are
for each second of input, up to each piece's last note. `with` takes further Hydra overrides.
"""

import math
import runpy
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from experiments.benchmarks.workloads import Workload
from experiments.timing import figure, settings
from mtlm.systems import batching


class Operations(TorchDispatchMode):
    """Counts the operations that reach torch's dispatcher. A view launches nothing, and does not count."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def main() -> None:
    given = settings(model="rhythm", data="rhythm", pieces=12, batched=True, **{"with": ""})
    work = Workload(given.model, given.data, given.pieces, getattr(given, "with").split())
    devices = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "devices.py"))
    # A batch that fails would be halved, and its pieces counted one by one.
    unhalved = mock.patch.object(batching, "_without_locals", side_effect=RuntimeError("a batch failed"))
    with devices["SimulatedCuda"](math.inf) as simulation, torch.backends.cudnn.flags(enabled=False), unhalved:
        work.model.to(devices["CUDA"])
        with Operations() as operations:
            results = work.run(batched=given.batched)
        reads = simulation.reads.total()
    seconds = sum(float(result.notes.offset_s.max()) for result in results)
    name = f"{given.model}, {len(results)} pieces of {given.data}"
    print(f"{name}: {operations.count:,} operations and {reads:,} reads for {seconds:.0f} s")
    figure(f"{name}, operations a second", operations.count / seconds)
    figure(f"{name}, host reads a second", reads / seconds)


if __name__ == "__main__":
    main()
