"""What a beam of 16 under the neural priors costs beside Viterbi under the tables, on synthetic pieces.

python experiments/benchmarks/benchmark_beam.py [device=cuda] [notes=100] [bars=12] [repeats=3]

Each ratio is given for a whole transcription, and for decoding alone: `forward` and the mode.
"""

import time

import torch

from experiments.timing import figure, settings
from mtlm.datasets.singing import SimulatedSinging
from mtlm.io import load_model
from mtlm.language.rhythm import TICKS
from mtlm.observation.rhythm import GaussianTiming
from mtlm.pipelines import RhythmTranscriber, SingingTranscriber
from mtlm.seeding import seeded
from mtlm.systems import Beam, Viterbi


def take(notes):
    with seeded(0):
        values_q = load_model("rhythm_context").sample(notes, meter="4/4").values / TICKS
        return GaussianTiming().sample(values_q, 100).double().cumsum(0), {}


def song(bars):
    piece = SimulatedSinging(bars=bars).load("song000")
    return piece.source, piece.options


def seconds(model, method, piece, args):
    """The least processor time of a whole transcription, and of its decoding."""
    source, options = piece
    clock = time.process_time if args.device == "cpu" else time.perf_counter
    rows = []
    for _ in range(args.repeats):
        start = clock()
        evidence = model.observe([source], **options)
        observed = clock()
        posterior = model(evidence, method)
        posterior.mode[0].cpu()  # which waits for the device
        decoded = clock()
        model.write(posterior)
        rows.append((clock() - start, decoded - observed))
    return torch.tensor(rows).amin(0)


@torch.no_grad()
def main():
    args = settings(notes=100, bars=12, repeats=3)
    systems = {
        "rhythm": (RhythmTranscriber(), RhythmTranscriber("rhythm_gru", hands=True), take, args.notes),
        "singing": (SingingTranscriber(), SingingTranscriber("singing_gru"), song, args.bars),
    }
    for name, (table, neural, make, size) in systems.items():
        pieces = make(size), make(10 * size)
        viterbi = [seconds(table.to(args.device), Viterbi(), piece, args) for piece in pieces]
        beam = [seconds(neural.to(args.device), Beam(), piece, args) for piece in pieces]
        ratios = {
            "beam over Viterbi": beam[0] / viterbi[0],
            "the same at ten times the length": beam[1] / viterbi[1],
            "beam, time for ten times the length": beam[1] / beam[0],
        }
        for label, (whole, decoding) in ratios.items():
            figure(f"{name}, {label}", f"{whole:.1f}; decoding alone {decoding:.1f}")


if __name__ == "__main__":
    main()
