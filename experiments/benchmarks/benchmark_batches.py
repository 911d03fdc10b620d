"""A batch of pieces from their files to their results, beside an earlier release on the same pieces.

    python experiments/benchmarks/benchmark_batches.py [device=cuda] [model=rhythm] [data=rhythm] [release=72c3bbf]
        [pieces=12]

`release` is a commit of this repository, or a checkout. Each version runs in a process of its own, after a first piece
that does the imports. They take turns, and the best time of each counts.
"""

import importlib
from pathlib import Path

from experiments.benchmarks import releases
from experiments.timing import best_time, figure, settings

MEASURES = {"rhythm": "wrong_values", "singing": "pitch_error"}


def serve() -> None:
    """For each request, run the batch and give its time and its accuracy. The request `start` only waits for this."""
    from experiments.benchmarks.workloads import Workload
    from mtlm.metrics.summary import Pooled, summarise

    work = Workload(options.model, options.data, options.pieces)
    work.model.to(options.device)
    work.run(1)
    score = importlib.import_module(f"mtlm.metrics.{work.model.system}").score
    measure = MEASURES.get(work.model.system, "note_f")

    def run(request: str) -> dict:
        if request == "start":
            return {}
        results = []
        seconds = best_time(lambda: results.extend(work.run()), options.device, 1)
        scores = [score(own, piece.reference)[measure] for own, piece in zip(results, work.pieces, strict=True)]
        mean = summarise([each if isinstance(each, Pooled) else Pooled(each) for each in scores])
        accuracy = f"{mean.mean:.3f} ± {mean.standard_error:.3f}"
        return {"seconds": seconds, "pieces": len(scores), "measure": measure, "mean": accuracy}

    releases.serve(run)


def compare() -> None:
    with releases.worker(__file__, releases.ROOT) as ask_now, releases.worker(__file__, options.release) as ask_then:
        ask_now("start")
        ask_then("start")
        turns = [(ask_now("run"), ask_then("run")) for _ in range(options.turns)]
    now, then = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True))

    name = f"{options.model}, {now['pieces']} pieces of {options.data}"
    print(f"{name}: {now['seconds']:.2f} s, and {then['seconds']:.2f} s in the release")
    figure(f"{name}, speed over {Path(options.release).name}'s", then["seconds"] / now["seconds"])
    figure(f"{name}, {now['measure']}", f"{now['mean']}; it was {then['mean']}")


options = settings(model="rhythm", data="rhythm", release="72c3bbf", pieces=12, turns=3, serve=False)
if __name__ == "__main__":
    serve() if options.serve else compare()
