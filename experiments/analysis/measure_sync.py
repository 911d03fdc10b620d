"""How near the onsets of a synced MIDI file are to the played ones, over a folder of performances.

python experiments/analysis/measure_sync.py root=$MTLM_DATA/whole
"""

import statistics
import tempfile
from pathlib import Path

import torch

import mtlm
from experiments.timing import figure, settings
from mtlm.io import read_midi

TOLERANCE_S = 0.1

options = settings(root=Path())
shares = []
tempos_per_bar = []
with tempfile.TemporaryDirectory() as folder:
    for take in sorted(options.root.glob("*.mid")):
        result = mtlm.transcribe(take, "rhythm", device=options.device)
        synced = read_midi(result.save(Path(folder) / "synced.mid", sync=True))
        played = read_midi(take)

        # Each onset of the file, ornaments included, against the nearest played one of its pitch.
        distance_s = (synced.onset_s[:, None] - played.onset_s).abs().float()
        distance_s = distance_s.where(synced.pitch[:, None] == played.pitch, torch.inf).amin(1)
        shares.append(float((distance_s <= TOLERANCE_S).double().mean()))
        tempos_per_bar.append(len(result.tempo_map().tempos) / int((result.score_beats().beat_in_bar == 1).sum()))

figure(f"onsets within {TOLERANCE_S} s, mean of {len(shares)} pieces", statistics.fmean(shares))
figure("the worst piece", min(shares))
figure("tempos in a bar, median", statistics.median(tempos_per_bar))
