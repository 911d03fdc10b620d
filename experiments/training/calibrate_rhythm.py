"""The ten-bin calibration error of rhythm's `confidence`, as shipped and after a logistic fit on the other works.

python experiments/training/calibrate_rhythm.py [root=$MTLM_DATA/rhythm]
"""

import os
from collections import defaultdict
from pathlib import Path

import torch

import mtlm
from experiments.timing import settings
from experiments.training.works import work_of_excerpt
from mtlm.datasets.rhythm import PlayedMelodies
from mtlm.metrics.calibration import calibration_error, held_out_confidence
from mtlm.metrics.rhythm import right_values


def main() -> None:
    given = settings(root=Path(os.environ.get("MTLM_DATA", "data"), "rhythm"))
    corpus = PlayedMelodies(given.root)
    pieces = {name: corpus.load(name) for name in corpus.names()}
    results = mtlm.transcribe_batch([piece.source for piece in pieces.values()], "rhythm", device=given.device)
    works = defaultdict(list)
    for (name, piece), result in zip(pieces.items(), results, strict=True):
        notes, right = map(torch.from_numpy, right_values(result, piece.reference))
        works[work_of_excerpt(name)].append(torch.stack([result.notes.confidence[notes], right.double()]))
    confidence, correct = zip(*(torch.cat(takes, -1) for takes in works.values()), strict=True)
    features = [torch.stack([each.logit(1e-4), torch.ones_like(each)], -1) for each in confidence]
    print(f"{sum(map(len, correct))} values in {len(works)} works, {torch.cat(correct).mean():.1%} right")
    for name, values in [("as shipped", confidence), ("fitted on the others", held_out_confidence(features, correct))]:
        print(f"calibration error {name}: {calibration_error(torch.cat(values), torch.cat(correct)):.3f}")


if __name__ == "__main__":
    main()
