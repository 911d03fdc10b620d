"""mir_eval's `majmin` and `sevenths` under each chord vocabulary.

python experiments/analysis/measure_chords.py data=$MTLM_DATA [pop909=POP909-Dataset/POP909]

It scores `chords/` and `guitar/`, and with `pop909` the whole arrangements of the songs in `melodies/dev.csv.gz`.
"""

from pathlib import Path

from experiments.timing import figure, settings
from mtlm.datasets.pop909 import read_melodies
from mtlm.io import read_chords
from mtlm.metrics import Pooled, chord_scores, summarise
from mtlm.systems.multipitch import MultipitchTranscriber

options = settings(data=Path(), pop909="")
sets = {
    "chords": [(labels.with_suffix(".mid"), labels) for labels in sorted(options.data.glob("chords/*.lab"))],
    "guitar": [(labels.with_suffix(".flac"), labels) for labels in sorted(options.data.glob("guitar/*.lab"))],
}
if options.pop909:
    songs = [Path(options.pop909, song) for song in read_melodies(options.data / "melodies" / "dev.csv.gz")]
    sets["POP909"] = [(song / f"{song.name}.mid", song / "chord_midi.txt") for song in songs]

model = MultipitchTranscriber().to(options.device)
for name, pieces in sets.items():
    scores = {vocabulary: [] for vocabulary in ("full", "chart", "triads")}
    for source, labels in pieces:
        posterior = model(model.observe([source]))
        for model.vocabulary, own in scores.items():
            estimate = model.write(posterior)[0].chords
            own.append(chord_scores(estimate, read_chords(labels)))

    for vocabulary, own in scores.items():
        for measure in ("majmin", "sevenths"):
            summary = summarise([Pooled(piece[measure]) for piece in own])
            figure(f"{name}, {vocabulary}, {measure}", f"{summary.mean:.3f} ± {summary.standard_error:.3f}")
