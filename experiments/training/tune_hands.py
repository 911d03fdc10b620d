"""Chooses the two-hand system's settings, and reports what the choice scores on each composer left out of it.

python experiments/training/tune_hands.py root=$MTLM_DATA/hands

A name's second word is its composer. The loss is the sum of the three shares of errors and of 1 less the downbeat F.
The last lines give the ten-bin calibration error of the default's `confidence`, and a logistic correction of it.
"""

import itertools

import numpy as np
import torch

from experiments.timing import settings
from mtlm.datasets.rhythm import PlayedPieces
from mtlm.inference.solvers.logistic import logistic_regression
from mtlm.metrics.calibration import calibration_error, held_out_confidence
from mtlm.metrics.hands import right_steps, score
from mtlm.pipelines import HandsTranscriber
from mtlm.systems.hands import HandsWeights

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
groups = [np.concatenate([steps[n] for n in np.flatnonzero(composers == name)], 1) for name in np.unique(composers)]
confidence, right = zip(*map(torch.from_numpy, groups), strict=True)
features = [torch.stack([each.logit(1e-6), torch.ones_like(each)], -1) for each in confidence]
print(f"calibration error {calibration_error(torch.cat(confidence), torch.cat(right)):.3f}")
if len(groups) > 1:
    refitted = torch.cat(held_out_confidence(features, right))
    print(f"refitted with each composer left out {calibration_error(refitted, torch.cat(right)):.3f}")
    print("slope and bias to apply:", logistic_regression(torch.cat(features), torch.cat(right)).tolist())
