"""Rebuild the shipped chord tables: `python experiments/training/train_chords.py data=FOLDER [out=FOLDER]`.

FOLDER holds `melodies/` (POP909's melodies and chord labels) and `chords/`, the songs that chords are scored on, which
are left out here. Each melody gets a random piano accompaniment made from its labels, and `mtlm train chords` learns
from those arrangements.
"""

import os
import random
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from experiments.timing import settings
from mtlm.cli import main
from mtlm.datasets.pop909 import read_melodies
from mtlm.io import read_table, write_chords, write_transcription
from mtlm.language.chords.vocabulary import parse_label
from mtlm.music import Chord, Notes, Transcription

CREDIT = "Generated accompaniments to the melodies and chord labels of POP909 (Wang et al., ISMIR 2020; MIT licence)"
TABLES = Path(__file__).parents[2] / "mtlm" / "tables"
HMM_SONGS = 12
"""The paper's model has 24 emission probabilities, which this many songs settle."""

Span = tuple[float, float, str]
Row = tuple[float, float, int]


def accompany(spans: list[Span], rng: random.Random) -> Iterator[Row]:
    """Onsets, offsets (quarter notes) and pitches: broken or block chords over a bass, in styles that last a while."""
    for index, (start, end, label) in enumerate(spans):
        if index % 12 == 0:
            broken, held, step = rng.random() < 0.6, rng.random() < 0.6, rng.choice([0.25, 0.5, 0.5, 1])
            floor, density, bar = rng.randrange(33, 52), rng.uniform(0.5, 1), rng.choice([2, 4, 4])
            descant = rng.random() < 0.4
        _, tones = parse_label(label)
        if not tones:
            continue
        # Players add ninths, invert chords, keep the bass back, and let notes overlap the next chord.
        choices = [*tones, *tones, tones[0], tones[0], tones[-1]] + [(tones[0] + 2) % 12] * (rng.random() < 0.3)
        for downbeat in np.arange(start, end, bar):
            stop = min(downbeat + bar, end) + step * (rng.random() < 0.1)
            bass = floor + ((tones[0] if rng.random() < 0.85 else rng.choice(tones)) - floor) % 12
            if rng.random() < 0.9:
                yield downbeat, stop if held or rng.random() < 0.5 else downbeat + step, bass
            for onset in np.arange(downbeat, min(downbeat + bar, end), step if broken else 2 * step):
                if rng.random() < density:
                    for tone in sorted(set(rng.choices(choices, k=rng.choice([1, 1, 2]) if broken else 5))):
                        low = bass + rng.choice([5, 12] if broken else [12, 16])
                        offset = onset + step * rng.choice([2, 4, 8] if held else [0.5, 1, 2])
                        yield onset, min(offset, stop), low + (tone - low) % 12
                if rng.random() < 0.06:
                    yield onset, min(onset + step, stop), bass + rng.choice([0, 0, 0, -2, 2, -5])
                if descant and rng.random() < 0.4 * step:
                    yield onset, onset + rng.choice([0.5, 1, 2]), 72 + rng.choice(choices)


def arrange(melody: Notes, spans: list[Span], rng: random.Random) -> Transcription:
    """A performance of a melody, given at 120 quarters a minute, with an accompaniment and its chords."""
    quarter_s = 60 / rng.uniform(58, 120)
    tune = [(2 * note.onset_s, 2 * note.offset_s, note.pitch) for note in melody]
    rows = [
        (onset * quarter_s + rng.gauss(0, 0.008), offset * quarter_s + rng.gauss(-0.03, 0.05), pitch)
        for onset, offset, pitch in (*tune, *accompany(spans, rng))
    ]
    onset, offset, pitch = torch.from_numpy(np.array(rows).clip(min=0)).T
    notes = Notes(onset, offset.maximum(onset + 0.05), pitch.long()).sorted()
    return Transcription(notes, chords=tuple(Chord(a * quarter_s, b * quarter_s, label) for a, b, label in spans))


def arrangements(data: Path) -> Iterator[Transcription]:
    """One for each training melody whose song is not among those that chords are scored on."""
    scored = {file.stem.removeprefix("pop909_") for file in (data / "chords").glob("*.mid")}
    table = read_table(data / "melodies" / "chords.csv.gz")
    start, end = ((table.numbers(column) / 4).tolist() for column in ("start_tatum", "end_tatum"))
    spans = defaultdict(list)
    for song, *span in zip(table.texts("song"), start, end, table.texts("label"), strict=True):
        spans[song].append(tuple(span))
    rng = random.Random(0)
    for song, melody in read_melodies(data / "melodies" / "train.csv.gz").items():
        if song not in scored:
            yield arrange(melody.notes, spans[song], rng)


def rebuild(data: Path, out: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for index, piece in enumerate(arrangements(data)):
            files.append(f"{folder}/{index}.mid")
            write_transcription(piece, files[-1])
            write_chords(piece.chords, f"{folder}/{index}.lab")
        for name, model, inputs in (
            ("chords", "labeller", files),
            ("chord_hmm_supervised", "hmm", files[:HMM_SONGS]),
            ("chord_hmm_unsupervised", "unsupervised", files[:HMM_SONGS]),
        ):
            output = f"{out / name}.safetensors"
            if status := main(["train", "chords", *inputs, "--model", model, "-o", output, "--credit", CREDIT]):
                raise SystemExit(status)


if __name__ == "__main__":
    given = settings(data=os.environ.get("MTLM_DATA", "data"), out=str(TABLES))
    rebuild(Path(given.data), Path(given.out))
