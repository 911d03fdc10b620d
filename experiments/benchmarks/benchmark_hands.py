"""Time against playing time, peak memory, and growth with length, on the bundled two-hand take played many times.

python experiments/benchmarks/benchmark_hands.py [device=cuda] [copies=8]
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import torch

import mtlm
from experiments.timing import best_time, figure, peak_memory_gb, settings
from mtlm.io import read_midi
from mtlm.music import Notes
from mtlm.systems.rhythm import RhythmTranscriber

options = settings(copies=8)
model, waltz = RhythmTranscriber().to(options.device), read_midi(Path(mtlm.__file__).parent / "example" / "waltz.mid")

times = []
for copies in (options.copies, 10 * options.copies):
    start_s = torch.arange(copies).repeat_interleave(len(waltz)) * float(waltz.offset_s.max() - waltz.onset_s.min())
    onset_s, offset_s = (start_s + time.repeat(copies) for time in (waltz.onset_s, waltz.offset_s))
    take = Notes(onset_s, offset_s, waltz.pitch.repeat(copies), velocity=waltz.velocity.repeat(copies))
    with TemporaryDirectory() as folder:
        path = Path(folder, "score.musicxml")
        times.append(best_time(lambda take=take, path=path: model.transcribe(take).save(path), options.device, 2))
    share = times[-1] / float(offset_s.max())
    figure(
        f"{len(take)} notes to MusicXML", f"{times[-1]:.2f} s, {share:.4f} of playing time, {peak_memory_gb():.2f} GB"
    )
figure("ten times the notes", f"{times[1] / times[0]:.1f} times the time")
