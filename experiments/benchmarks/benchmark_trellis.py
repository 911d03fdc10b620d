"""The work that rests on the trellis, beside an earlier release: two hands, training, and a line's Gibbs sweeps.

    python experiments/benchmarks/benchmark_trellis.py [device=cuda] [release=fa99728] [take=FILE] [line=FILE]
        [pieces=4] [sweeps=10] [turns=3] [cases=hands,training,gibbs]

| Case | Times |
|---|---|
| hands | `take`, a two-hand MIDI file, from that file to MusicXML |
| training | a step on `pieces` copies of `line`: the posterior, a `log_prob`, and the language model's gradient |
| gibbs | `line` under the model of note patterns, with `sweeps` sweeps |

The files default to the bundled takes. `release` is a commit of this repository, or a checkout. After a run of each
case to warm up, the two versions take turns, and the best time of each counts.
"""

import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch

from experiments.benchmarks import releases
from experiments.timing import best_time, figure, settings

EXAMPLES = releases.ROOT / "mtlm" / "example"


@functools.cache
def prepared(case: str) -> Callable[[], object]:
    """The work of a `case`, with its model loaded."""
    from mtlm.systems import Gibbs
    from mtlm.systems.rhythm import RhythmTranscriber

    model = (RhythmTranscriber("rhythm_patterns") if case == "gibbs" else RhythmTranscriber()).to(options.device)

    def write_score() -> None:
        with tempfile.TemporaryDirectory() as folder:
            model.transcribe(options.take).save(Path(folder, "score.musicxml"))

    if case == "hands":
        return write_score
    if case == "gibbs":
        return lambda: model.transcribe(options.line, Gibbs(options.sweeps))

    with torch.no_grad():
        evidence = model.observe([options.line] * options.pieces)
        reference = model(evidence).mode
    model.language.requires_grad_()
    return lambda: (-model(evidence).log_prob(reference).mean()).backward()


def timed(case: str) -> tuple[float, float]:
    """One run's seconds by the clock, and on the CPU, which other work on the machine disturbs less."""
    work = prepared(case)
    start = time.process_time()
    seconds = best_time(work, options.device, 1)
    return seconds, time.process_time() - start


def compare() -> None:
    with releases.worker(__file__, releases.ROOT) as ask_now, releases.worker(__file__, options.release) as ask_then:
        for case in options.cases.split(","):
            _, *turns = [(ask_now(case), ask_then(case)) for _ in range(1 + options.turns)]
            now, then = torch.tensor(turns).amin(0)
            speed, cpu_speed = (then / now).tolist()
            print(f"{case}: {now[0]:.2f} s, and {then[0]:.2f} s in the release")
            figure(f"{case}, speed over {Path(options.release).name}'s", f"{speed:.2f}; by CPU time {cpu_speed:.2f}")


options = settings(
    release="fa99728",
    take=str(EXAMPLES / "waltz.mid"),
    line=str(EXAMPLES / "take.mid"),
    pieces=4,
    sweeps=10,
    turns=3,
    cases="hands,training,gibbs",
    serve=False,
)
if __name__ == "__main__":
    releases.serve(timed) if options.serve else compare()
