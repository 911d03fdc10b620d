"""Piano rolls to notes and chords."""

import torch
from torch import Tensor

from mtlm.language.chords import ChordModel
from mtlm.music import Notes, Transcription, roll_to_notes
from mtlm.systems.multipitch.paper.evidence import HOP_S, LOWEST_PITCH, HarmonicEvidence
from mtlm.systems.multipitch.paper.posterior import RollPosterior


def write_rolls(posterior: RollPosterior, rolls: Tensor, language: ChordModel | None) -> list[Transcription]:
    """The notes of `rolls` [B, T, 84], and their chords under `language` and the posterior's tables."""
    pieces, ends_s = as_notes(posterior.evidence, rolls)
    chords = [()] * len(pieces) if language is None else language.label_batch(pieces, ends_s, posterior.tables)
    figures = {name: values.tolist() for name, values in posterior.diagnostics.items()}
    return [
        Transcription(notes, chords=spans, diagnostics={name: each[index] for name, each in figures.items() if end_s})
        for index, (notes, spans, end_s) in enumerate(zip(pieces, chords, ends_s, strict=True))
    ]


def as_notes(evidence: HarmonicEvidence, rolls: Tensor) -> tuple[list[Notes], list[float | None]]:
    """Each piece's notes and its end: one note for each run of `rolls` [B, T, 84], or those given, with no end."""
    duration_s = (evidence.lengths.double() - 0.5) * HOP_S if evidence.duration_s is None else evidence.duration_s
    given = evidence.given or (None,) * len(rolls)
    # Side by side, the rolls are one wide roll, whose pitch tells the piece.
    runs, pitches = roll_to_notes(rolls.transpose(0, 1).flatten(1), HOP_S), rolls.shape[-1]
    piece, order = (runs.pitch // pitches).sort(stable=True)
    # A frame stands for the half hop to either side of it.
    times = (
        (time[order] - HOP_S / 2).clamp(min=0).minimum(duration_s[piece]) for time in (runs.onset_s, runs.offset_s)
    )
    sizes = torch.bincount(piece, minlength=len(rolls)).tolist()
    columns = (column.split(sizes) for column in (*times, runs.pitch[order] % pitches + LOWEST_PITCH))
    found = [Notes(*parts) for parts in zip(*columns, strict=True)]
    return (
        [heard if notes is None else notes for heard, notes in zip(found, given, strict=True)],
        [end_s if notes is None else None for end_s, notes in zip(duration_s.tolist(), given, strict=True)],
    )
