"""Every benchmark, and the checks of the GPU against the CPU, as one table that you can send us.

    python experiments/benchmark.py device=cuda [out=benchmark.md] [only=kernels,checks]

It needs a clone with `pip install -e '.[dev,bench]'`, and takes about a quarter of an hour on two cores. Real pieces
come from $MTLM_DATA where it has them, and generated ones take their place; each row names its data. A song with its
band is timed only if there is a real one. The table is written again after each benchmark, and one that fails gets a
row with the cause. It holds no path and no host name.
"""

import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import mtlm
from experiments.timing import FIGURE, settings
from mtlm import io
from mtlm.errors import InputError
from mtlm.music import Transcription
from mtlm.simulation.piano import from_partials, record
from mtlm.systems.devices import choose_device

HERE = Path(__file__).resolve().parent
DATA = {
    "rhythm": ("rhythm", "example"),
    "singing": ("rwc_singing", "singing_simulated"),
    "voice": ("ssvd", "palestrina"),
    "multipitch": ("piano", "piano"),
    "sequencer": ("", "sequencer_drums"),
}
"""For each system, a real set, and a generated one that needs no files."""

Row = tuple[str, str]


def generate_piano(folder: Path) -> None:
    """The bundled waltz on a piano that is built from partials, laid out as the real clips are."""
    notes, rng = io.read_midi(Path(mtlm.__file__).parent / "example" / "waltz.mid"), np.random.default_rng(0)
    notes = replace(notes, release_s=None)
    folder.mkdir()
    io.write_audio(record(notes, from_partials(rng), float(notes.offset_s.max()) + 1, rng)[0], folder / "waltz.flac")
    io.write_transcription(Transcription(notes), folder / "waltz.notes.csv")


def jobs(home: Path, scratch: Path, device: torch.device) -> Iterator[tuple[str, list[str], Path]]:
    """Each benchmark's name, its script with arguments, and the folder of its data."""
    sets = {name: real if real and (home / real).is_dir() else None for name, (real, _) in DATA.items()}
    homes = {name: home if real else scratch for name, real in sets.items()}
    data = {name: [f"model={name}", f"data={real or DATA[name][1]}"] for name, real in sets.items()}
    piano = "multipitch" if sets["multipitch"] else "multipitch, generated"
    yield "kernels", ["benchmark_kernels.py"], home
    yield "frontend", ["benchmark_frontend.py"], home
    yield "trellis", ["benchmark_trellis.py"], home
    yield "operations", ["count_operations.py", "release=fa99728"], home
    for name in ("rhythm", "singing", "voice"):
        yield "batches", ["benchmark_batches.py", *data[name]], homes[name]
    for name in ("hands", "rhythm", "singing", "voice", "sequencer", "start"):
        yield name, [f"benchmark_{name}.py"], home
    for song in sorted((home / "songs").glob("*.flac"))[:1]:
        yield "songs", ["benchmark_singing.py", f"recording={song}"], home
    yield piano, ["benchmark_multipitch.py", f"root={homes['multipitch'] / 'piano'}", "minutes=3", "clips=0"], home
    if device.type == "cuda":
        yield "gpu", ["benchmark_gpu.py"], home
        for name in DATA:
            yield "gpu", ["benchmark_gpu.py", *data[name]], homes[name]
    for name in DATA:
        label = "operations, generated" if name == "multipitch" and not sets[name] else "operations"
        yield label, ["count_operations.py", *data[name]], homes[name]


def measured(script: list[str], home: Path, device: torch.device) -> list[Row]:
    command = [sys.executable, str(HERE / "benchmarks" / script[0]), *script[1:], f"device={device}"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"MTLM_DATA": str(home)})
    lines = [line.removeprefix(FIGURE) for line in done.stdout.splitlines() if line.startswith(FIGURE)]
    rows = [(name, value) for name, _, value in (line.rpartition(": ") for line in lines)]
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
        rows.append(("FAILED", re.sub(r"\S*[/\\]\S+[/\\]", "", cause)))
    return rows


def checked(device: torch.device) -> list[Row]:
    """The tests that compare each system and kernel on a GPU with the CPU."""
    if device.type != "cuda":
        return [("CPU against GPU", "not run, as the device is no GPU")]
    visible, index = os.environ.get("CUDA_VISIBLE_DEVICES"), device.index or 0
    chosen = {"CUDA_VISIBLE_DEVICES": visible.split(",")[index] if visible else str(index)}
    command = [sys.executable, "-m", "pytest", "-m", "gpu", "-q", "--tb=no", "-rfE"]
    done = subprocess.run(command, cwd=HERE.parent, capture_output=True, text=True, env=os.environ | chosen)
    lines = done.stdout.strip().splitlines() or ["pytest did not run"]
    failed = [(line.split()[1], line.split()[0]) for line in lines if line.startswith(("FAILED", "ERROR"))]
    return [("CPU against GPU", lines[-1].strip("= ")), *failed]


def heading(device: torch.device) -> str:
    processor = getattr(torch.cpu, "get_capabilities", dict)().get("cpu_name") or platform.machine()
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    return (
        f"mtlm {mtlm.__version__}, torch {torch.__version__}, Python {platform.python_version()}, {platform.system()}. "
        f"Device: {name}. Host: {processor}, {torch.get_num_threads()} threads.\n\n"
        "| Benchmark | Measure | Value |\n|---|---|---|\n"
    )


def main() -> None:
    options = settings(out="benchmark.md", only="")
    try:
        device = choose_device(options.device)
    except InputError as error:
        sys.exit(str(error))
    home, text = Path(os.environ.get("MTLM_DATA", "data")).resolve(), heading(device)

    def add(name: str, rows: list[Row]) -> None:
        nonlocal text
        lines = "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in (name, *row)) + " |\n" for row in rows)
        print(lines, end="", flush=True)
        Path(options.out).write_text(text := text + lines, encoding="utf-8")

    with tempfile.TemporaryDirectory() as scratch:
        planned = list(jobs(home, Path(scratch), device))
        known = list(dict.fromkeys(["checks", *(name.split(",")[0] for name, _, _ in planned)]))
        wanted = options.only.split(",") if options.only else known
        if unknown := set(wanted) - set(known):
            sys.exit(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(known)}")
        if not (home / "piano").is_dir():
            generate_piano(Path(scratch, "piano"))
        add("checks", checked(device) if "checks" in wanted else [])
        for name, script, folder in planned:
            if name.split(",")[0] in wanted:
                add(name, measured(script, folder, device))
    print(options.out)


if __name__ == "__main__":
    main()
