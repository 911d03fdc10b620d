"""Time against playing time, peak memory, and growth with length, on a take drawn from the shipped model.

python experiments/benchmarks/benchmark_rhythm.py [device=cuda] [notes=100] [sweeps=100] [pieces=8]
"""

import torch

import mtlm
from experiments.timing import best_time, figure, peak_memory_gb, settings
from mtlm.language.rhythm import TICKS
from mtlm.music import Notes
from mtlm.observation.rhythm import GaussianTiming
from mtlm.seeding import seeded
from mtlm.systems import Gibbs
from mtlm.systems.rhythm import Particles, RhythmTranscriber

NOTES_A_SECOND = 3.3
"""The mean pace of the real performances."""

options = settings(notes=100, sweeps=100, pieces=8)
default = RhythmTranscriber().to(options.device)
full = RhythmTranscriber("rhythm_patterns", GaussianTiming(), cues=None, adapt=False, language_weight=1)
full.to(options.device)


def take(notes: int) -> Notes:
    with seeded(0, options.device):
        intervals = default.timing.sample(full.language.sample(notes).values / TICKS).cpu().double()
        intervals /= intervals.mean() * NOTES_A_SECOND
        return Notes(intervals.cumsum(0) - intervals, intervals.cumsum(0), torch.randint(60, 72, (notes,)))


def report(name: str, seconds: float, notes: int) -> None:
    share = seconds / (notes / NOTES_A_SECOND)
    figure(name, f"{seconds:.2f} s, {share:.3f} of playing time; peak {peak_memory_gb():.2f} GB")


short, long = take(options.notes), take(10 * options.notes)
report("default, first call", best_time(lambda: default.transcribe(short), options.device, 1), options.notes)
once = best_time(lambda: default.transcribe(short), options.device)
report("default", once, options.notes)
batch = best_time(lambda: mtlm.transcribe_batch([short] * options.pieces, default), options.device, 1)
report(f"default, a batch of {options.pieces}", batch, options.pieces * options.notes)
few = min(3, options.sweeps)
for name, method in [
    (f"patterns, {options.sweeps} Gibbs sweeps", Gibbs(options.sweeps)),
    (f"patterns, {few} Gibbs sweeps", Gibbs(few)),
    (f"patterns, {few} sweeps of 1000 particles", Particles(few)),
]:
    report(name, best_time(lambda method=method: full.transcribe(short, method), options.device, 1), options.notes)
tenfold = best_time(lambda: default.transcribe(long), options.device, 1)
report(f"default, ten times the notes in {tenfold / once:.1f} times the time", tenfold, 10 * options.notes)
