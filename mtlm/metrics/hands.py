"""Error rates of a piano score on two staves against the true score: rhythm, staves, bar lines, metre and key.

Notes are paired by pitch and performed onset. Score times are in quarter notes, and may all differ by one factor.
Shapes: N notes.
"""

from typing import NamedTuple

import numpy as np

from mtlm.io.bars import bars_over
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.pulse import Pulse

_FACTORS = np.array([1, 2, 1 / 2, 4, 1 / 4, 3, 1 / 3, 3 / 2, 2 / 3, 8, 1 / 8])
"""The factors between an estimate's score times and the true ones. Of equally good ones, the first is taken."""
_SAME_S = 0.05
"""The tolerance of a performed onset, as in mir_eval's note scores."""

# These numbers were set by hand.
_SAME_Q = 0.01
"""The tolerance of a score time."""
_READABLE_ERROR = 0.1
"""The largest share of wrong intervals, and of wrong staves, in a readable score."""
_READABLE_BETTER = 0.9
"""The least that the better of its downbeats' precision and recall may be."""
_READABLE_WORSE = 0.4
"""The least for the worse of the two. It is 0.5 with twice or half as many bar lines."""


class _NoteTable(NamedTuple):
    """Columns [N] of float64."""

    onset_s: np.ndarray
    pitch: np.ndarray
    onset_q: np.ndarray
    length_q: np.ndarray
    staff: np.ndarray
    confidence: np.ndarray

    def select(self, index: np.ndarray) -> "_NoteTable":
        return _NoteTable(*(column[index] for column in self))


def score(estimate: Transcription, reference: Transcription) -> dict[str, float]:
    """The figures of one piece, over the reference's notes other than grace notes. A note that is not found is wrong.

    `wrong_intervals` are the steps from note to note in score order, 0 within a chord, under the best one factor, and
    `wrong_durations` the written lengths under that factor. `meter_kind` tells duple, triple, compound and compound
    triple apart. A score is `readable` with at most a tenth of wrong intervals and of wrong staves, and with the true
    bar lines, or twice or half as many.

    Example:
        >>> import torch
        >>> beats, pitch = torch.tensor([0.0, 0, 1, 2]), torch.tensor([48, 64, 65, 67])
        >>> notes = Notes(beats, beats + 1, pitch, beats, torch.ones(4), staff=torch.tensor([2, 1, 1, 1]))
        >>> figures = score(Transcription(notes, Meter(2, 4)), Transcription(notes, Meter(4, 4)))
        >>> figures["wrong_intervals"], round(figures["downbeat_f"], 2), figures["readable"]
        (0.0, 0.8, 1.0)
    """
    true, found, factor = _paired(estimate, reference)
    figures = {
        "wrong_intervals": 1 - _is_right_interval(true, found, factor).mean(),
        "wrong_durations": 1 - (abs(true.length_q - factor * found.length_q) < _SAME_Q).mean(),
        "wrong_staff": (true.staff != found.staff).mean(),
    }

    if reference.meter is not None and estimate.meter is not None:
        true_downbeats = _starts_bar(true.onset_q, reference)
        found_downbeats = _starts_bar(found.onset_q, estimate)
        hits = (true_downbeats & found_downbeats).sum()
        recall = hits / max(true_downbeats.sum(), 1)
        precision = hits / max(found_downbeats.sum(), 1)
        figures["downbeat_f"] = 2 * hits / max(true_downbeats.sum() + found_downbeats.sum(), 1)
        figures["meter_kind"] = _kind(estimate.meter) == _kind(reference.meter)

        has_right_notes = max(figures["wrong_intervals"], figures["wrong_staff"]) <= _READABLE_ERROR
        has_right_bars = max(recall, precision) >= _READABLE_BETTER and min(recall, precision) >= _READABLE_WORSE
        figures["readable"] = has_right_notes and has_right_bars

    if reference.key_fifths is not None and estimate.key_fifths is not None:
        figures["key"] = (estimate.key_fifths - reference.key_fifths) % 12 == 0
    return {name: float(value) for name, value in figures.items()}


def right_steps(estimate: Transcription, reference: Transcription) -> tuple[np.ndarray, np.ndarray]:
    """For each step to a new onset of the estimate: its `confidence`, and whether `wrong_intervals` passes it."""
    true, found, factor = _paired(estimate, reference)
    is_new_onset = np.diff(found.onset_q) > 0  # [N - 1]
    return found.confidence[1:][is_new_onset], _is_right_interval(true, found, factor)[is_new_onset]


def _paired(estimate: Transcription, reference: Transcription) -> tuple[_NoteTable, _NoteTable, float]:
    """The true notes in score order, less grace notes; the estimate of each; and the best factor between them."""
    true = _table(reference.notes)
    true = true.select(true.length_q > 0)
    true = true.select(np.lexsort((true.pitch, true.onset_q)))
    found = _matched(true, _table(estimate.notes))
    right_intervals = _is_right_interval(true, found, _FACTORS[:, None]).sum(1)  # [factors]
    return true, found, _FACTORS[right_intervals.argmax()]


def _is_right_interval(true: _NoteTable, found: _NoteTable, factor: float | np.ndarray) -> np.ndarray:
    """[..., N - 1]: whether the step from each note to the next is the true one, when scaled by `factor` [..., 1]."""
    return abs(np.diff(true.onset_q - factor * found.onset_q)) < _SAME_Q


def _table(notes: Notes) -> _NoteTable:
    """The columns of `notes`. Without staves, the hands part at middle C."""
    assert notes.score_onset_q is not None and notes.score_duration_q is not None
    staff = 1 + (notes.pitch < 60) if notes.staff is None else notes.staff
    confidence = notes.onset_s * np.nan if notes.confidence is None else notes.confidence
    columns = (notes.onset_s, notes.pitch, notes.score_onset_q, notes.score_duration_q, staff, confidence)
    return _NoteTable(*(column.cpu().double().numpy() for column in columns))


def _matched(true: _NoteTable, estimate: _NoteTable) -> _NoteTable:
    """For each true note, the estimate's note of that pitch and performed onset, or NaN."""
    # With the pitches laid end to end in time, one search finds the nearest note of the same pitch.
    spacing = 2 * max(abs(true.onset_s).max(), abs(estimate.onset_s).max()) + 1
    true_keys = true.onset_s + spacing * true.pitch
    keys = estimate.onset_s + spacing * estimate.pitch
    order = keys.argsort(kind="stable")
    midpoints = (keys[order][1:] + keys[order][:-1]) / 2
    nearest = order[np.searchsorted(midpoints, true_keys)]

    is_found = abs(keys[nearest] - true_keys) <= _SAME_S
    return _NoteTable(*(np.where(is_found, column, np.nan) for column in estimate.select(nearest)))


def _starts_bar(onset_q: np.ndarray, piece: Transcription) -> np.ndarray:
    """Whether each of `onset_q` [N] lies on a bar line of `piece`. NaN does not."""
    known_q = np.nan_to_num(onset_q)
    bar_lines_q = np.array([bar.start_q for bar in bars_over(piece, known_q.min(), known_q.max() + 1)])
    last_line_q = bar_lines_q[np.searchsorted(bar_lines_q, known_q + _SAME_Q) - 1]
    return abs(last_line_q - onset_q) < _SAME_Q


def _kind(meter: Meter) -> tuple[int, bool]:
    """The odd part of the number of beats, and whether they divide in three."""
    beats, compound = Pulse.of(meter)
    largest_power_of_two = beats & -beats
    return beats // largest_power_of_two, compound
