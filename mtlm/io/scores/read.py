"""Written music, for training: each staff's notes in score time."""

import math
from collections import defaultdict
from pathlib import Path

import torch

from mtlm.errors import InputError
from mtlm.io.files import AnyPath
from mtlm.io.midi.read import MIDI_SUFFIXES, read_midi_score
from mtlm.io.scores.layout import SLACK, WrittenBar, lay_out, snap, tempo_marks
from mtlm.io.scores.parts import Head, Part, open_score
from mtlm.music import Notes, Transcription
from mtlm.music.tempo import TempoMap

SCORE_SUFFIXES = (".musicxml", ".xml", ".mxl")


def read_score(path: AnyPath) -> list[Transcription]:
    """Read MusicXML or quantised MIDI: one transcription for each pitched staff or track, titled by its name.

    Pitches are as they sound, tied notes are joined, grace notes are left out, and repeats are not unfolded. A
    pick-up lies late in the first bar. A later bar of irregular length gets a metre of its own in `meter_changes`.
    """
    path = Path(path)
    if path.suffix.lower() in MIDI_SUFFIXES:
        return read_midi_score(path)
    with open_score(path) as (parts, bars):
        staves = _read_staves(parts, bars)
    if not staves:
        raise InputError(f"{path}: holds no pitched notes")
    return staves


def _read_staves(parts: list[Part], bars: list[WrittenBar]) -> list[Transcription]:
    """A transcription for each staff of each part, without its grace notes."""
    meters = lay_out(bars)
    tempos = TempoMap(tempo_marks(bars))
    staves = []
    for part in parts:
        rows_by_staff = _join_ties([head for head in part.heads if head.length > 0])
        for staff, rows in sorted(rows_by_staff.items()):
            onset, pitch, end = torch.tensor(sorted(rows), dtype=torch.float64).T.contiguous()
            notes = Notes(tempos.seconds(onset), tempos.seconds(end), pitch.long(), onset, end - onset)
            staves.append(
                Transcription(
                    notes,
                    meter=meters[0][1],
                    meter_changes=tuple(meters[1:]),
                    tempo=tempos.mean(float(onset[0]), float(end.max())),
                    key_fifths=part.keys[0][1] if part.keys else None,
                    title=part.name if len(rows_by_staff) == 1 else f"{part.name}, staff {staff}",
                )
            )
    return staves


def _join_ties(heads: list[Head]) -> dict[str, list[list[float]]]:
    """Each staff's notes as [onset, pitch, end], in quarter notes. A tie may cross voices and staves."""
    staves: dict[str, list[list[float]]] = defaultdict(list)
    open_ties: dict[tuple[int, str], list[float]] = {}  # by pitch and staff: the row that a tie may lengthen
    for head in sorted(heads, key=lambda head: head.bar.start + head.offset):
        onset = head.onset
        other_staff = "2" if head.staff == "1" else "1"
        for key in ((head.pitch, head.staff), (head.pitch, other_staff)):
            if key in open_ties and math.isclose(open_ties[key][2], onset, abs_tol=SLACK):
                row = open_ties.pop(key)
                break
        else:
            row = [onset, head.pitch, onset]
            staves[head.staff].append(row)

        row[2] = snap(onset + head.length)
        if head.has_tie("start"):
            open_ties[head.pitch, head.staff] = row
    return staves
