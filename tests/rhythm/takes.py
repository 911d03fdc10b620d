"""Takes for the tests, played from values in quarter notes."""

from dataclasses import replace

import torch

from mtlm.music import Notes

SCALE = [60, 62, 64, 65, 67, 69, 71, 72, 71, 69, 67, 65, 64, 62]


def play(values, tempo=100.0, jitter=0.0, held=0.95, pitch=None):
    """One note for each value. `jitter` is the standard deviation of each onset in seconds."""
    lengths = torch.tensor(values, dtype=torch.float64) * 60 / tempo
    onsets = 1 + lengths.cumsum(0) - lengths + jitter * torch.randn_like(lengths)
    pitch = pitch or [SCALE[n % len(SCALE)] for n in range(len(values))]
    return Notes(onsets, onsets + held * lengths, torch.tensor(pitch))


def written(values):
    """A take with its score times."""
    take, lengths = play(values, jitter=0.01), torch.tensor(values, dtype=torch.float64)
    return replace(take, score_onset_q=lengths.cumsum(0) - lengths, score_duration_q=lengths)


def values_of(result):
    return result.notes.score_onset_q.diff().tolist()
