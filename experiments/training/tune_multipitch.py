"""Chooses the default system's weights on labelled clips, and reports what the choice scores on clips left out of it.

python experiments/training/tune_multipitch.py root=$MTLM_DATA [sets=maestro,piano,omaps] [cache=FOLDER] [table=piano]

Each cell is note F, note F with offsets, frame F and the velocities' correlation, with the lag removed.
"""

import itertools

import numpy as np
import torch

from experiments.recordings import figures, held_out, own_evidence, print_row, read_clips
from experiments.timing import settings
from mtlm.systems.multipitch import MultipitchTranscriber

options = settings(root=".", sets="maestro,piano,omaps", cache="", table="piano")
model = MultipitchTranscriber(options.table).to(options.device)
clips, shipped = read_clips(options.root, options.sets), model.weights
axes = {"context": (0.0, 0.4, 0.6, 0.8), "onset_credit": (4.0, 5.5, 7.0), "shadow": (1.5, 3.0, 4.5)}
grid = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]

scores = np.zeros((len(grid), len(clips), 4))
with torch.no_grad():
    for column, clip in enumerate(clips):
        evidence = own_evidence(model, clip, options.cache)
        for row, setting in enumerate(grid):
            model.weights = shipped._replace(**setting)
            scores[row, column] = figures(model.write(model(evidence))[0].notes, clip)

print(*axes)
for setting, row in zip(grid, scores, strict=True):
    print_row(" ".join(map(str, setting.values())), row, clips)
best, left_out = held_out(scores, clips, lambda scores: scores[..., :3].sum(-1))
print("best:", grid[best])
print_row("each clip left out of the choice", left_out, clips)

plain = held_out(scores[[not setting["context"] for setting in grid]], clips, lambda scores: scores[..., 0])[1]
print_row("the same with no note context", plain, clips)
gain = left_out[:, 0] - plain[:, 0]
print(f"the context's gain in note F, paired: {gain.mean():.4f} ± {gain.std(ddof=1) / len(gain) ** 0.5:.4f}")
