"""Every measure that fits one estimate and its reference, from any system. `docs/evaluation.md` defines each."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

from mtlm.errors import InputError
from mtlm.io.annotations import Annotation, read_annotation
from mtlm.io.scores.piano import NotatedScore
from mtlm.metrics import hands, rhythm
from mtlm.metrics.beats import beat_scores
from mtlm.metrics.chords import chord_scores
from mtlm.metrics.melody import contour_scores, melody_f
from mtlm.metrics.muster import muster_scores
from mtlm.metrics.notes import all_note_scores, note_scores
from mtlm.music import Transcription
from mtlm.systems.result import Result

Source = Transcription | str | os.PathLike[str]


def evaluate(estimate: Source, reference: Source, *, lag_s: float = 0.0) -> dict[str, float]:
    """The figures of one piece, under the names of `mtlm evaluate`'s columns.

    Args:
        estimate, reference: each a transcription, or a file: MIDI, MusicXML, JAMS, or a table of notes, f0, beats or
            chords.
        lag_s: how far the audio is behind the reference's notes.

    Example:
        >>> import mtlm
        >>> example = Path(mtlm.__file__).parent / "example"
        >>> figures = evaluate(example / "take.mid", example / "take.csv")
        >>> figures["note_f"], "wrong_intervals" in figures
        (1.0, False)
    """
    found = _annotation(estimate)
    true = _annotation(reference)
    figures = compare(found, true, lag_s)
    if not figures:
        raise InputError(no_measure(found, true))
    return figures


def compare(found: Annotation, true: Annotation, lag_s: float = 0.0) -> dict[str, float]:
    """The figures for each kind of thing that both have."""
    figures: dict[str, float] = {}
    if found.notes is not None and true.notes is not None:
        figures |= all_note_scores(found.notes, true.notes, lag_s)
        if found.sung_notes is not None:
            sung = true.notes if true.sung_notes is None else true.sung_notes
            figures["note_f_sung"] = note_scores(found.sung_notes, sung, lag_s=lag_s)["note_f"]

    if true.contour is not None and len(true.contour.hz):
        if found.notes is not None:
            figures["melody_f"] = melody_f(found.notes, true.contour)
        if found.contour is not None:
            figures |= contour_scores(found.contour, true.contour)
    if found.beats is not None and true.beats is not None:
        figures |= beat_scores(found.beats, true.beats)
    if found.chords is not None and true.chords:
        figures |= chord_scores(found.chords, true.chords)

    if found.score is not None and true.score is not None:
        if "downbeat_f" in figures:  # That name goes to the score's bar lines.
            figures["downbeat_f_timed"] = figures.pop("downbeat_f")
        figures |= _score_figures(found.score, true.score)
    return figures


def no_measure(found: Annotation, true: Annotation) -> str:
    """Why `compare` gave nothing."""
    return f"no measure fits: the estimate has {_contents(found)}, and the reference has {_contents(true)}"


def _score_figures(found: Transcription, true: Transcription) -> dict[str, float]:
    figures: dict[str, float] = {}
    onset_q = true.notes.score_onset_q
    assert onset_q is not None
    if len(onset_q.unique()) == len(onset_q):  # a single line
        figures |= rhythm.line_score(found, true)
    if found.notes.score_duration_q is not None and true.notes.score_duration_q is not None:
        figures |= hands.score(found, true)

    if isinstance(found, NotatedScore) and isinstance(true, NotatedScore):
        try:
            figures |= muster_scores(found.file, true.file)
        except InputError as error:
            warnings.warn(str(error), stacklevel=2)
    return figures


def _annotation(source: Source) -> Annotation:
    if not isinstance(source, Transcription):
        return read_annotation([Path(source)])
    score = None if source.notes.score_onset_q is None else source
    annotation = Annotation(source.notes, None, score, source.contour, source.beats, source.chords or None)
    if isinstance(source, Result) and source.notes.cents is not None:
        # A result's cents are the singer's departure from the written pitch, where a label's are part of its pitch.
        return replace(annotation, notes=replace(source.notes, cents=None), sung_notes=source.notes)
    return annotation


def _contents(annotation: Annotation) -> str:
    kinds = {"notes": "notes in seconds", "score": "a score", "contour": "an f0", "beats": "beats", "chords": "chords"}
    return " and ".join(text for kind, text in kinds.items() if getattr(annotation, kind) is not None) or "nothing"
