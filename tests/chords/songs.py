"""Small songs whose chords are known."""

import torch

from mtlm.language.chords import LABELS
from mtlm.music import Chord, Notes

POP = [0, 21, 5, 7, 16, 21, 14, 7]
"""C Am F G Em Am Dm G"""


def song(chords=POP, shift=0, start_s=0.0, length_s=1.6):
    """Each chord as a held bass under a broken triad, and the labels."""
    rows, spans = [], []
    for index, chord in enumerate(chords):
        root, minor, start = (chord + shift) % 12, chord // 12, start_s + index * length_s
        rows.append((start, start + length_s, 36 + root))
        for step, interval in enumerate((4 - minor, 7, 12, 4 - minor + 12)):
            rows.append((start + step * length_s / 4, start + length_s, 60 + root + interval))
        spans.append(Chord(start, start + length_s, LABELS[12 * minor + root]))
    return notes_of(rows), tuple(spans)


def notes_of(rows):
    onset, offset, pitch = torch.tensor(rows, dtype=torch.float64).reshape(-1, 3).T
    return Notes(onset, offset, pitch.long()).sorted()


def labels(spans):
    return [span.label for span in spans]
