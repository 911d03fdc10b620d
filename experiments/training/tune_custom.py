"""Chooses the weights `long_values` and `full_bars` of `HandsWeights`, and scores the choice with each work held out.

python experiments/training/tune_custom.py root=$MTLM_DATA sets=whole,hands,amateur

A take counts as right if the bar network's best pair of a bar length and a metre, in the first round, has the printed
bar lines and values. The sets count alike, and of equal settings the first is taken.
"""

import itertools
from pathlib import Path

import numpy as np
import torch

from experiments.timing import settings
from experiments.training.works import printed_notes, work_of
from mtlm.datasets.rhythm import PlayedPieces
from mtlm.io import load_model
from mtlm.music.pulse import METERS, Pulse
from mtlm.networks.hands import BarNetwork
from mtlm.networks.hands.periods import find_periods
from mtlm.pipelines import HandsTranscriber
from mtlm.systems.keyboard.custom import custom_features
from mtlm.systems.keyboard.predictions import cues_of

GRID = torch.tensor(list(itertools.product((0.0, 1.0, 2.0, 3.0), (0.0, 0.35, 0.7, 1.0))))

options = settings(root=".", sets="whole,hands,amateur")
first_reader = HandsTranscriber(bars=None, patterns=False)
network = load_model("hands_bars", BarNetwork)

rows = []
for folder in options.sets.split(","):
    corpus = PlayedPieces(Path(options.root, folder))
    for name in corpus.names():
        piece = corpus.load(name)
        with torch.no_grad():
            evidence = first_reader.observe([piece.source])
            ticks = first_reader(evidence).mode.ticks
            presses, cues = cues_of(evidence.takes, first_reader.network)
            periods = find_periods(presses, cues, evidence.onset, ticks, evidence.lengths + 1)
            logits = network(cues, periods).meter[0]  # [P, M]
        scores = logits[..., None] + custom_features(presses, periods, ticks)[0] @ GRID.T  # [P, M, settings]

        printed = piece.reference.meter
        bar_ticks = printed_notes(piece, evidence, ticks[0]).quarter_ticks * printed.bar_q
        is_bar = (periods.ticks[0] / bar_ticks).log().abs() < 0.03
        is_meter = [(Pulse.of(meter), meter.bar_q) == (Pulse.of(printed), printed.bar_q) for meter in METERS]
        is_right = is_bar[:, None] & torch.tensor(is_meter)
        rows.append((folder, work_of(name), is_right.flatten()[scores.flatten(0, 1).argmax(0)].numpy()))

folders, works, is_right = map(np.array, zip(*rows, strict=True))  # [takes], [takes], [takes, settings]
weighted = is_right / (folders[:, None] == folders).sum(1, keepdims=True)
chosen = ((works[:, None] != works) @ weighted).round(9).argmax(1)  # [takes]
best = weighted.sum(0).round(9).argmax()
print("best:", GRID[best].numpy())
for folder in options.sets.split(","):
    own = folders == folder
    held_out = is_right[own, chosen[own]].mean()
    shares = is_right[own].mean(0)
    print(f"{folder}: without {shares[0]:.3f}, best {shares[best]:.3f}, held out {held_out:.3f}")
