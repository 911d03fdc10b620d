"""Chooses the two-hand system's settings, and reports what the choice scores on each composer left out of it.

python experiments/tune_hands.py root=$MTLM_DATA/hands

A name's second word is its composer. The loss is the sum of the three shares of errors and of 1 less the downbeat F.
The last line is the ten-bin calibration error of the default's `confidence`, which is not fitted.
"""

import itertools

import numpy as np
import torch
from timing import settings

from mtlm.datasets.rhythm import PlayedPieces
from mtlm.metrics.calibration import calibration_error
from mtlm.metrics.hands import right_steps, score
from mtlm.systems.hands import HandsTranscriber, HandsWeights

BATCH = 9
WEIGHTS = [
    HandsWeights(),
    HandsWeights(place=1, beat=0.7),
    HandsWeights(place=0.05, beat=0.05),
    HandsWeights(timing=1.2),
]

options = settings(root=".")
corpus = PlayedPieces(options.root)
pieces = dict(
    sorted(((name, corpus.load(name)) for name in corpus.names()), key=lambda row: len(row[1].reference.notes))
)
sources, references = zip(*((piece.source, piece.reference) for piece in pieces.values()), strict=True)
composers = np.array([name.split("_")[:2][-1] for name in pieces])

grid, figures, steps = list(itertools.product((2, 1), WEIGHTS)), [], []
with torch.no_grad():
    for rounds, weights in grid:
        model = HandsTranscriber(weights=weights, rounds=rounds).to(options.device)
        if weights is WEIGHTS[0]:
            batches = [model.observe(sources[first : first + BATCH]) for first in range(0, len(sources), BATCH)]
        pairs = list(zip((one for batch in batches for one in model.write(model(batch))), references, strict=True))
        scores = [score(*pair) for pair in pairs]
        figures.append([list(each.values()) for each in scores])
        steps = steps or [right_steps(*pair) for pair in pairs]
        print(rounds, weights, np.mean(figures[-1], 0).round(3), flush=True)

table = np.array(figures)
loss = table[..., :3].sum(-1) - table[..., 3]
chosen = (loss @ (composers != composers[:, None])).argmin(0)
held_out = table[chosen, np.arange(len(pieces))].mean(0)
print("best:", *grid[loss.sum(1).argmin()])
print("each composer left out:", ", ".join(f"{name} {x:.3f}" for name, x in zip(scores[0], held_out, strict=True)))
confidence, right = (torch.from_numpy(np.concatenate(column)) for column in zip(*steps, strict=True))
print(f"calibration error {calibration_error(confidence, right):.3f}")
