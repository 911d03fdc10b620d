"""Fit the constants behind singing's `confidence`, and measure its calibration on songs that the fit leaves out.

python experiments/training/calibrate_singing.py [root=data/rwc_singing] [limit=50] [sweeps=15] [batch=10]

A note is right if a reference note has its pitch and starts within 50 ms of its place on the grid. The constants that
this prints are `CALIBRATION` in mtlm/systems/singing/writing.py.
"""

import os

import torch

from experiments.timing import settings
from mtlm.datasets.singing import GridSongs
from mtlm.inference.solvers.logistic import logistic_regression
from mtlm.metrics.calibration import calibration_error, held_out_confidence
from mtlm.pipelines import SingingTranscriber
from mtlm.seeding import seeded
from mtlm.systems import Gibbs
from mtlm.systems.singing.writing import write_notes


def right(song, true):
    grid, found = song.setting.grid, song.notes
    onset_s = grid.time_s[torch.searchsorted(grid.score_q, found.score_onset_q)]  # as the labels have them
    in_time = (onset_s[:, None] - true.onset_s).abs() <= 0.05
    return (in_time & (found.pitch[:, None] == true.pitch)).any(-1)


@torch.no_grad()
def main():
    args = settings(
        root=os.path.join(os.environ.get("MTLM_DATA", "data"), "rwc_singing"), limit=50, sweeps=15, batch=10
    )
    corpus, model = GridSongs(args.root), SingingTranscriber().to(args.device)
    pieces = sorted(
        map(corpus.load, corpus.names()[: args.limit]), key=lambda piece: len(piece.options["beats"].time_s)
    )
    songs = []
    with seeded(0, model.device):
        for start in range(0, len(pieces), args.batch):
            batch = pieces[start : start + args.batch]
            evidence = model.observe([each.source for each in batch], beats=[each.options["beats"] for each in batch])
            posterior = model(evidence, Gibbs(args.sweeps))
            songs += write_notes(posterior, posterior.mode)
    cues = [song.cues for song in songs]
    correct = [right(song, piece.reference.notes) for song, piece in zip(songs, pieces, strict=True)]
    pooled, outcome = torch.cat(cues), torch.cat(correct)
    print(f"{len(outcome)} notes of {len(songs)} songs, {outcome.double().mean():.1%} right. Calibration errors:")
    for name, confidence in {
        "posterior of the pitch": pooled[:, 1].sigmoid(),
        "posterior of the onset and pitch": pooled[:, 3],
        "fitted, each song left out": torch.cat(held_out_confidence(cues, correct)),
        "shipped constants": torch.cat([song.notes.confidence for song in songs]),
    }.items():
        print(f"  {name}: {calibration_error(confidence, outcome):.3f}")
    print("constants:", [round(each, 2) for each in logistic_regression(pooled.double(), outcome.double()).tolist()])


if __name__ == "__main__":
    main()
