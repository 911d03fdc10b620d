"""How fast a scripted user's marks mend the bar lines of piano scores, and how long each correction takes.

python experiments/analysis/measure_corrections.py root=$MTLM_DATA/whole [marks=8]

The user gives the true metre and the median tempo. Then, up to `marks` times, they mark the first true downbeat on
which no note lies on a bar line, at the median time of its notes. The time is that of `correct`, `forward` and `write`.
"""

import time

import numpy as np
import torch

from experiments.timing import figure, settings
from mtlm.datasets.rhythm import PlayedPieces
from mtlm.metrics.hands import paired, score
from mtlm.pipelines import RhythmTranscriber

HARM = 0.02
"""A piece is harmed if its downbeat F falls by more."""
FIVE_MINUTES_S = (270, 330)


def median_tempo(notes):
    """In quarter notes a minute, over the steps from one score onset to the next."""
    onset_q, onset = np.unique(notes.score_onset_q.numpy(), return_inverse=True)
    onset_s = np.bincount(onset, notes.onset_s.numpy()) / np.bincount(onset)
    return float(np.median(60 * np.diff(onset_q) / np.diff(onset_s).clip(min=1e-3)))


def next_mark(result, reference, marks):
    """The time of the first true downbeat that has no bar line in `result` and is not among `marks`, or None."""
    true, found = paired(result, reference)
    for downbeat_q in np.unique(true.onset_q[true.downbeat == 1]):
        own = true.onset_q == downbeat_q
        time_s = float(np.median(true.onset_s[own]))
        if not (found.downbeat[own] == 1).any() and time_s not in marks:
            return time_s
    return None


@torch.no_grad()
def main():
    args = settings(root=".", marks=8, limit=1000, each=False)
    corpus = PlayedPieces(args.root, give_meter=True)
    model = RhythmTranscriber().to(args.device)

    curves, wrong_intervals, seconds = [], [], []
    for name in corpus.names()[: args.limit]:
        piece = corpus.load(name)
        reference = piece.reference
        evidence = model.observe([piece.source], tempo=median_tempo(reference.notes), **piece.options)
        (result,) = model.write(model(evidence))
        figures = [score(result, reference)]

        marks = []
        while len(marks) < args.marks and (mark := next_mark(result, reference, marks)) is not None:
            marks.append(mark)
            start = time.process_time()
            (result,) = model.write(model(model.correct(evidence, bars_at=marks)))
            if FIVE_MINUTES_S[0] <= reference.notes.offset_s.max() <= FIVE_MINUTES_S[1]:
                seconds.append(time.process_time() - start)
            figures.append(score(result, reference))

        figures += figures[-1:] * (args.marks - len(marks))
        curves.append([each["downbeat_f"] for each in figures])
        wrong_intervals.append([figures[0]["wrong_intervals"], figures[-1]["wrong_intervals"]])
        if args.each:
            print(name, np.round(curves[-1], 3), flush=True)

    curves = np.array(curves)
    figure(f"downbeat F after 0 to {args.marks} marks", " ".join(f"{each:.3f}" for each in curves.mean(0)))
    figure(f"of {len(curves)} pieces, harmed in the end", int((curves[:, -1] < curves[:, 0] - HARM).sum()))
    figure("harmed at some point", int((curves.min(1) < curves[:, 0] - HARM).sum()))
    figure("wrong intervals before and after", " ".join(f"{each:.4f}" for each in np.mean(wrong_intervals, 0)))
    if seconds:
        figure("CPU seconds for a correction on takes of about five minutes, median", float(np.median(seconds)))
        figure("the most", max(seconds))


if __name__ == "__main__":
    main()
