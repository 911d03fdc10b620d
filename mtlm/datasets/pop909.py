"""Melodies of POP909 on a grid of 16 tatums a bar."""

from collections import defaultdict
from pathlib import Path

import torch

from mtlm.errors import InputError
from mtlm.io import read_table
from mtlm.music import Meter, Notes, Transcription


def read_melodies(path: str | Path) -> dict[str, Transcription]:
    """Read a table of `song, onset_tatum, duration_tatum, pitch`: each song in 4/4, timed at 120 quarters a minute."""
    table = read_table(path)
    if not len(table):
        raise InputError(f"{path}: holds no notes")
    onset, duration = table.numbers("onset_tatum") / 4, table.numbers("duration_tatum") / 4
    pitch = table.numbers("pitch")
    table.require(duration > 0, "duration_tatum must be above 0")
    table.require((pitch >= 0) & (pitch <= 127), "the pitch is outside MIDI's 0 to 127")
    rows = defaultdict(list)
    for row, song in enumerate(table.texts("song")):
        rows[song].append(row)
    melodies = {}
    for song, chosen in rows.items():
        at = torch.tensor(chosen)
        start, length = onset[at], duration[at]
        notes = Notes(start / 2, (start + length) / 2, pitch[at].round().long(), start, length)
        melodies[song] = Transcription(notes.sorted(), meter=Meter(4, 4), tempo=120.0, title=song)
    return melodies
