"""The CPU time of `mtlm evaluate` for ten times the pieces, and its peak memory.

    python experiments/benchmarks/benchmark_evaluate.py [pieces=1000] [bars=32]

Each piece is a generated two-hand performance with its score, and its estimate lacks every tenth note.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import torch

from experiments.timing import figure, peak_memory_gb, settings
from mtlm.datasets.generated import GeneratedHands
from mtlm.io.tables.notes import notes_csv
from mtlm.metrics import evaluate_all

options = settings(pieces=1000, bars=32)
corpus = GeneratedHands(count=10, bars=options.bars)
references = [corpus.load(name).reference for name in corpus.names()]
estimates = [replace(each, notes=each.notes[torch.arange(len(each.notes)) % 10 > 0]) for each in references]
tables = {"estimates": list(map(notes_csv, estimates)), "references": list(map(notes_csv, references))}


def seconds_for(pieces: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        for side, contents in tables.items():
            Path(folder, side).mkdir()
            for number in range(pieces):
                Path(folder, side, f"{number}.csv").write_bytes(contents[number % len(contents)])
        start = time.process_time()
        evaluation = evaluate_all(Path(folder, "estimates"), Path(folder, "references"))
        assert evaluation.means()["wrong_intervals"].pieces == pieces
        return time.process_time() - start


seconds_for(1)  # Libraries load at their first use.
few_s = seconds_for(max(options.pieces // 10, 1))
many_s = seconds_for(options.pieces)
figure("notes in a piece", sum(len(each.notes) for each in references) / len(references))
figure(f"CPU seconds for {options.pieces} pieces", many_s)
figure("time for ten times the pieces", many_s / few_s)
figure("peak memory, GB", peak_memory_gb())
