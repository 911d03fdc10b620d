"""A batch of pieces from their files to their results, beside an earlier release on the same pieces.

    python experiments/benchmarks/benchmark_batches.py [device=cuda] [model=rhythm] [data=rhythm] [release=72c3bbf]
        [pieces=12]

`release` is a commit of this repository, or a checkout. Each version runs in a process of its own, after a first piece
that does the imports. They take turns, and the best time of each counts.
"""

import contextlib
import importlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from experiments.timing import best_time, figure, settings

ROOT = Path(__file__).resolve().parents[2]
MEASURES = {"rhythm": "wrong_values", "singing": "pitch_error"}


def serve() -> None:
    """For each line on standard input, run the batch and print its time and its accuracy."""
    from experiments.benchmarks.workloads import Workload
    from mtlm.metrics.summary import Pooled, summarise

    work, results = Workload(options.model, options.data, options.pieces), []
    work.model.to(options.device)
    work.run(1)
    score = importlib.import_module(f"mtlm.metrics.{work.model.system}").score
    measure = MEASURES.get(work.model.system, "note_f")
    print("{}", flush=True)
    for _ in sys.stdin:
        seconds = best_time(lambda: results.append(work.run()), options.device, 1)
        scores = [score(own, piece.reference)[measure] for own, piece in zip(results.pop(), work.pieces, strict=True)]
        mean = summarise([each if isinstance(each, Pooled) else Pooled(each) for each in scores])
        accuracy = f"{mean.mean:.3f} ± {mean.standard_error:.3f}"
        print(json.dumps({"seconds": seconds, "pieces": len(scores), "measure": measure, "mean": accuracy}), flush=True)


def checkout(release: str, folder: str) -> str:
    if Path(release).is_dir():
        return str(Path(release).resolve())
    archive = subprocess.run(["git", "archive", release, "mtlm", "conf"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"release={release}: is no folder, and no commit of this checkout")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def answer(worker: subprocess.Popen[str]) -> dict:
    if not (line := worker.stdout.readline()):
        sys.exit("a version could not run these pieces")
    return json.loads(line)


def compare() -> None:
    with contextlib.ExitStack() as stack:
        earlier, workers = checkout(options.release, stack.enter_context(tempfile.TemporaryDirectory())), []
        for folder in (str(ROOT), earlier):
            command, environment = [sys.executable, __file__, *sys.argv[1:], "serve=true"], {"PYTHONPATH": folder}
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            workers.append(stack.enter_context(subprocess.Popen(command, env=os.environ | environment, **pipes)))
            answer(workers[-1])
        runs: tuple[list[dict], ...] = [], []
        for _ in range(options.turns):
            for worker, own in zip(workers, runs, strict=True):
                print(file=worker.stdin, flush=True)
                own.append(answer(worker))
    now, then = (min(own, key=lambda run: run["seconds"]) for own in runs)
    name = f"{options.model}, {now['pieces']} pieces of {options.data}"
    print(f"{name}: {now['seconds']:.2f} s, and {then['seconds']:.2f} s in the release")
    figure(f"{name}, speed over {Path(options.release).name}'s", then["seconds"] / now["seconds"])
    figure(f"{name}, {now['measure']}", f"{now['mean']}; it was {then['mean']}")


options = settings(model="rhythm", data="rhythm", release="72c3bbf", pieces=12, turns=3, serve=False)
if __name__ == "__main__":
    serve() if options.serve else compare()
