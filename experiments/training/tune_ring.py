"""Chooses how long the default multipitch system lets a note ring, and what is chosen with each set left out.

python experiments/training/tune_ring.py root=$MTLM_DATA [sets=maestro,piano,ensemble,solo,guitar] [cache=FOLDER]

Each cell is note F, note F with offsets, frame F and the velocities' correlation, with the lag removed.
"""

from dataclasses import replace

import numpy as np
import torch

from experiments.recordings import figures, held_out, own_evidence, print_row, read_clips
from experiments.timing import settings
from mtlm.systems.multipitch import MultipitchTranscriber

RINGS_S = (0.0, 0.01, 0.02)

options = settings(root=".", sets="maestro,piano,ensemble,solo,guitar", cache="", table="piano")
model = MultipitchTranscriber(options.table).to(options.device)
clips = read_clips(options.root, options.sets)

scores = np.zeros((len(RINGS_S), len(clips), 4))
with torch.no_grad():
    for column, clip in enumerate(clips):
        evidence = own_evidence(model, clip, options.cache)
        for row, ring_s in enumerate(RINGS_S):
            posterior = model(replace(evidence, ring_s=ring_s))
            scores[row, column] = figures(model.write(posterior)[0].notes, clip)

for ring_s, row in zip(RINGS_S, scores, strict=True):
    print_row(f"{ring_s} s", row, clips)
best, left_out = held_out(scores, clips, lambda scores: scores[..., :3].sum(-1))
print(f"best: {RINGS_S[best]} s")
print_row("each clip left out of the choice", left_out, clips)

folders = np.array([clip.folder for clip in clips])
merits = {folder: scores[:, folders == folder, :3].sum(-1).mean(1) for folder in dict.fromkeys(folders)}
for folder, own in merits.items():
    print(f"best without {folder}: {RINGS_S[(sum(merits.values()) - own).argmax()]} s")
