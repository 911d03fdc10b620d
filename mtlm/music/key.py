"""The key of a set of notes."""

from typing import NamedTuple

import torch

from mtlm.music.notes import Notes

# The share of time spent on each degree, in semitones above the tonic.
_MAJOR = (0.21, 0.01, 0.12, 0.015, 0.15, 0.09, 0.02, 0.21, 0.02, 0.08, 0.015, 0.06)
_MINOR = (0.21, 0.015, 0.10, 0.13, 0.025, 0.09, 0.02, 0.21, 0.075, 0.025, 0.05, 0.05)


class Key(NamedTuple):
    """A signature in sharps (positive) or flats (negative), the tonic's pitch class (C is 0), and the mode."""

    fifths: int
    tonic: int
    is_minor: bool


def estimate_key(notes: Notes) -> Key:
    """The key under which the notes' pitch classes are most probable; C major if there are none."""
    notes = notes[notes.pitch >= 0].to("cpu")
    length = notes.offset_s - notes.onset_s if notes.score_duration_q is None else notes.score_duration_q
    counts = torch.zeros(12, dtype=torch.float64).index_add(0, notes.pitch % 12, length.double().clamp(min=0.01).sqrt())
    degrees = (torch.arange(12) - torch.arange(12)[:, None]) % 12  # [tonic, pitch class]
    scores = torch.tensor([_MAJOR, _MINOR], dtype=torch.float64).log()[:, degrees] @ counts
    minor, tonic = divmod(int(scores.argmax()), 12)
    fifths = (7 * (tonic + 3 * minor) + 6) % 12 - 6
    return Key(fifths, tonic, bool(minor))
