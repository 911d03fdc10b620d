import torch

from mtlm.music import Notes

# An eight-bar tune of our own in G major, as (pitch, quarter notes); None is a rest.
TUNE = [
    *[(55, 1), (59, 1), (62, 1.5), (60, 0.5), (59, 1), (59, 1), (57, 2)],
    *[(60, 0.5), (59, 0.5), (57, 1), (55, 1), (54, 1), (55, 2), (None, 2)],
    *[(62, 1), (62, 0.5), (64, 0.5), (62, 1), (59, 1), (60, 1.5), (59, 0.5), (57, 2)],
    *[(59, 1), (55, 1), (57, 1), (54, 1), (55, 4)],
]


def score(rows=TUNE):
    lengths = torch.tensor([length for _, length in rows], dtype=torch.float64)
    starts, sung = lengths.cumsum(0) - lengths, torch.tensor([pitch is not None for pitch, _ in rows])
    return Notes(starts, starts + lengths, torch.tensor([pitch or 0 for pitch, _ in rows]), starts, lengths)[sung]


def written(notes):
    return [(note.pitch, note.score_onset_q, note.score_duration_q) for note in notes]
