"""Tensor operations for a batch of real pieces, which is what a GPU would have to launch.

    python experiments/count_operations.py model=rhythm data=rhythm [pieces=12] [batched=false] [with=inference=viterbi]

The pieces are spread evenly over the data set. With `batched=false` they go one at a time, which also runs against an
earlier release: put its checkout first on PYTHONPATH. `with` takes further Hydra overrides.
"""

import time
from collections import Counter
from typing import Any

from timing import peak_memory_gb, settings
from torch.utils._python_dispatch import TorchDispatchMode

import mtlm
from mtlm.cli.build import build, build_inference
from mtlm.cli.configs import composed, config_search


class Operations(TorchDispatchMode):
    """Counts the operations that reach torch's dispatcher, views included, by name."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[Any] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts[func] += 1
        return func(*args, **(kwargs or {}))


def main() -> None:
    given = settings(model="rhythm", data="rhythm", pieces=12, batched=True, **{"with": ""})
    with config_search(None) as search:
        config = composed([*search, f"model={given.model}", f"data={given.data}", *getattr(given, "with").split()])
    model, corpus = build(config["model"], "model").to(given.device), build(config["data"], "data")
    inference, names = build_inference(model, config["inference"]), corpus.names()
    count = min(given.pieces, len(names))
    pieces = [corpus.load(names[index * len(names) // count]) for index in range(count)]
    start = time.process_time()
    with Operations() as operations:
        if given.batched:
            options = {name: [piece.options[name] for piece in pieces] for name in pieces[0].options}
            mtlm.transcribe_batch([piece.source for piece in pieces], model, inference=inference, **options)
        else:
            for piece in pieces:
                model.transcribe(piece.source, inference, **piece.options)
    print(
        f"{given.model} on {count} pieces of {given.data}: {operations.counts.total():,} operations, "
        f"{time.process_time() - start:.0f} CPU seconds while counting, {peak_memory_gb():.2f} GB at the peak"
    )


if __name__ == "__main__":
    main()
