"""The written music of a piece: its reference, or for a piece that has none, the score file that it is."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from mtlm.datasets import Piece
from mtlm.datasets.scores import read_keyboard_scores, read_pieces, read_scores
from mtlm.errors import InputError
from mtlm.io import read_chords, read_midi
from mtlm.music import Chord, Notes, Transcription


def parts_of(piece: Piece) -> list[Transcription]:
    """Each staff, track or melody, with score times."""
    parts = _written(piece, read_scores)
    return [staff for part in parts for staff in _staves(part)] if piece.reference else parts


def keyboard_scores_of(piece: Piece) -> list[Transcription]:
    """Each keyboard part, with its two staves together."""
    return _written(piece, read_keyboard_scores)


def music_of(piece: Piece) -> list[list[Transcription]]:
    """The staves of each keyboard part or score, for a simulator to play. They need no score times."""
    if piece.reference is None:
        return read_pieces([_file(piece)])
    return [[piece.reference]] if len(piece.reference.notes) else []


def chords_of(piece: Piece, labels: bool = True) -> tuple[Notes, Sequence[Chord]]:
    """The notes, and if `labels` their chords. Those of a MIDI file are in NAME.lab beside it."""
    if piece.reference is None:
        file = _file(piece)
        return read_midi(file), read_chords(file.with_suffix(".lab")) if labels else ()
    if labels and not piece.reference.chords:
        raise InputError("its reference has no chords")
    return piece.reference.notes, piece.reference.chords


def _written(piece: Piece, read: Callable[[list[Path]], Iterable[Transcription]]) -> list[Transcription]:
    if piece.reference is None:
        return list(read([_file(piece)]))
    if piece.reference.notes.score_onset_q is None or piece.reference.notes.score_duration_q is None:
        raise InputError("its reference has no score times")
    return [piece.reference]


def _staves(score: Transcription) -> list[Transcription]:
    notes = score.notes
    if notes.staff is None:
        return [score]
    return [replace(score, notes=notes[notes.staff == staff]) for staff in notes.staff.unique()]


def _file(piece: Piece) -> Path:
    if not isinstance(piece.source, Path):
        raise InputError("it has no reference, and is no score file")
    return piece.source
