"""Boolean piano rolls to notes, one for each run of frames, and to the chords of those notes.

Shapes: B pieces, T frames of 40 ms, 84 pitches from A0, N notes from all the pieces.
"""

import torch
from torch import Tensor

from mtlm.language.chords import ChordModel
from mtlm.music import Notes, Transcription, roll_to_notes
from mtlm.systems.multipitch.paper.evidence import HOP_S, LOWEST_PITCH, HarmonicEvidence
from mtlm.systems.multipitch.paper.posterior import RollPosterior
from mtlm.systems.multipitch.remarks import remarks_on


def write_rolls(posterior: RollPosterior, rolls: Tensor, language: ChordModel | None) -> list[Transcription]:
    """The notes of `rolls` [B, T, 84], and their chords under `language` and the posterior's tables."""
    pieces, ends_s = as_notes(posterior.evidence, rolls)
    chords = [()] * len(pieces) if language is None else language.label_batch(pieces, ends_s, posterior.tables)
    figures = {name: values.tolist() for name, values in posterior.diagnostics.items()}

    transcriptions = []
    for index, (notes, spans, end_s) in enumerate(zip(pieces, chords, ends_s, strict=True)):
        # A piece that was given as notes has no end, and nothing was inferred for it.
        diagnostics = {name: values[index] for name, values in figures.items()} if end_s else {}
        remarks = remarks_on(len(notes), is_faint=False) if end_s else ()
        transcriptions.append(Transcription(notes, chords=spans, diagnostics=diagnostics, remarks=remarks))
    return transcriptions


def as_notes(evidence: HarmonicEvidence, rolls: Tensor) -> tuple[list[Notes], list[float | None]]:
    """Each piece's notes in `rolls` [B, T, 84] and its end in seconds; or the notes that were given, and None."""
    duration_s = (evidence.lengths.double() - 0.5) * HOP_S if evidence.duration_s is None else evidence.duration_s

    # Side by side, the rolls are one wide roll [T, B * 84], whose column tells the piece and the pitch.
    pitches = rolls.shape[-1]
    runs = roll_to_notes(rolls.transpose(0, 1).flatten(1), HOP_S)
    piece, order = (runs.pitch // pitches).sort(stable=True)  # each [N]
    pitch = runs.pitch[order] % pitches + LOWEST_PITCH

    # A frame stands for the half hop to either side of it.
    end_s = duration_s[piece]
    onset_s = (runs.onset_s[order] - HOP_S / 2).clamp(min=0).minimum(end_s)
    offset_s = (runs.offset_s[order] - HOP_S / 2).clamp(min=0).minimum(end_s)

    sizes = torch.bincount(piece, minlength=len(rolls)).tolist()
    by_piece = zip(onset_s.split(sizes), offset_s.split(sizes), pitch.split(sizes), strict=True)
    detected = [Notes(*columns) for columns in by_piece]

    given = evidence.given or (None,) * len(rolls)
    pieces = [found if notes is None else notes for found, notes in zip(detected, given, strict=True)]
    ends_s = [seconds if notes is None else None for seconds, notes in zip(duration_s.tolist(), given, strict=True)]
    return pieces, ends_s
