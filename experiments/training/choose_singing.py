"""Choose among the conditions of a finished singing run by cross-validation over songs.

python experiments/training/choose_singing.py run=outputs/RUN [folds=5]

Each fold takes the condition with the lowest loss on the other songs, and is scored with it.
"""

import csv
from collections import Counter, defaultdict
from pathlib import Path
from statistics import fmean

from experiments.timing import settings


def loss(row):
    """Pitch error alone would favour a model that never rests and chops notes up."""
    return float(row["pitch_error"]) + 0.3 * float(row["extra_tatums"]) - 0.3 * float(row["note_f"])


def main():
    args = settings(run="", folds=5)
    rows = defaultdict(dict)
    with open(Path(args.run) / "metrics.csv", newline="") as file:
        for row in csv.DictReader(file):
            if not row["error"]:
                rows[row["condition"]][row["piece"]] = row
    songs = sorted(set.intersection(*map(set, rows.values())))
    chosen, held_out = Counter(), []
    for fold in range(args.folds):
        test = songs[fold :: args.folds]
        losses = {name: fmean(loss(own[song]) for song in songs if song not in test) for name, own in rows.items()}
        best = min(losses, key=losses.get)
        chosen[best] += 1
        held_out += [rows[best][song] for song in test]
    print("chosen:", ", ".join(f"{name} in {count} folds" for name, count in chosen.most_common()))
    for measure in ("pitch_error", "note_f"):
        print(f"held-out {measure}, mean of {len(songs)} songs: {fmean(float(row[measure]) for row in held_out):.3f}")


if __name__ == "__main__":
    main()
