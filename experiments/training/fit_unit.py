"""Fits the `WEIGHTS` of `mtlm/systems/keyboard/unit.py`: when scores are in 3/4 and not 3/8, or in 4/4 and not 2/4.

python experiments/training/fit_unit.py root=LIEDER

The folder holds MusicXML scores, such as the OpenScore Lieder. Each stretch of a piano part that is in one of those
metres, or in 2/2, and has a tempo mark, is an example. The accuracy is that on the examples themselves.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

from experiments.timing import settings
from mtlm.errors import InputError
from mtlm.inference.solvers.logistic import logistic_regression
from mtlm.io.scores.piano import read_piano_score
from mtlm.music import Meter, Transcription
from mtlm.music.alignment import played_onsets
from mtlm.music.pulse import sections
from mtlm.systems.keyboard.unit import unit_features

LEAST_NOTES = 100
LONG_METERS = {Meter(3, 8): (Meter(3, 4),), Meter(2, 4): (Meter(4, 4), Meter(2, 2))}

scores: list[Transcription] = []
for path in sorted(Path(settings(root=".").root).rglob("*")):
    if path.suffix in (".mxl", ".musicxml"):
        with suppress(InputError):  # A few songs have no part on two staves.
            scores += [score for score in read_piano_score(path) if score.tempo is not None]

for short, longs in LONG_METERS.items():
    rows = []
    is_long = []
    for meter, notes, _ in (section for score in scores for section in sections(score)):
        if meter in (short, *longs) and len(notes) >= LEAST_NOTES:
            onset_q, onset_s = played_onsets(Transcription(notes))
            short_q = onset_q * short.bar_q / meter.bar_q
            rows.append(unit_features(short_q, tempo=60 * np.ptp(short_q) / np.ptp(onset_s)))
            is_long.append(meter != short)

    features = torch.from_numpy(np.reshape(rows, (-1, 3)))
    outcome = torch.tensor(is_long, dtype=torch.float64)
    weights = logistic_regression(features, outcome)
    accuracy = ((features @ weights > 0) == outcome).double().mean()
    print(f"{short}: {len(rows)} examples, accuracy {accuracy:.3f}, weights {weights.numpy().round(2).tolist()}")
