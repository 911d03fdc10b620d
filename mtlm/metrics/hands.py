"""Error rates of a piano score on two staves against the true score: rhythm, staves, bar lines, metre and key.

Notes are paired as `mtlm.metrics.pairing` says: by performed onset, or by pitch where the seconds are not the same
performance's. Score times are in quarter notes, and may all differ by one factor. Shapes: N notes.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mtlm.io.bars import bars_over
from mtlm.metrics.pairing import pair_notes
from mtlm.music import Meter, Transcription
from mtlm.music.pulse import Pulse

_FACTORS = np.array([1, 2, 1 / 2, 4, 1 / 4, 3, 1 / 3, 3 / 2, 2 / 3, 8, 1 / 8])
"""The factors between an estimate's score times and the true ones. Of equally good ones, the first is taken."""

# These numbers were set by hand.
_SAME_Q = 0.01
"""The tolerance of a score time."""
_READABLE_ERROR = 0.1
"""The largest share of wrong intervals, and of wrong staves, in a readable score."""
_READABLE_BETTER = 0.9
"""The least that the better of its downbeats' precision and recall may be."""
_READABLE_WORSE = 0.4
"""The least for the worse of the two. It is 0.5 with twice or half as many bar lines."""
_AS_PRINTED_F = 0.9
"""The least downbeat F-measure of a score that is as printed."""
_PAGE_S = 45
"""The length of the stretches that `readable_pages` judges."""
_RETURN_NOTES = 12
"""A step returns if so many notes on either side of it do."""
_LEAST_RETURNS = 50
"""With fewer returning steps, `unlike_returns` is NaN."""


class NoteTable(NamedTuple):
    """Columns [N] of float64. A note that is not found has NaN in all."""

    row: np.ndarray
    """The note's index in its transcription."""
    onset_s: np.ndarray
    pitch: np.ndarray
    onset_q: np.ndarray
    length_q: np.ndarray
    staff: np.ndarray
    """0 throughout a reference that has only one."""
    confidence: np.ndarray
    downbeat: np.ndarray
    """1 on a bar line, and else 0."""

    def select(self, index: np.ndarray) -> "NoteTable":
        return NoteTable(*(column[index] for column in self))


def score(estimate: Transcription, reference: Transcription) -> dict[str, float]:
    """The figures of one piece, over the reference's notes other than grace notes. A note that is not found is wrong.

    `wrong_intervals` are the steps from note to note in score order, 0 within a chord, under the best one factor, and
    `wrong_durations` the written lengths under that factor. `meter_kind` tells duple, triple, compound and compound
    triple apart. A score is `readable` with at most a tenth of wrong intervals and of wrong staves, and with the true
    bar lines, or twice or half as many. `docs/evaluation.md` defines the others.

    Example:
        >>> import torch
        >>> from mtlm.music import Notes
        >>> beats, pitch = torch.tensor([0.0, 0, 1, 2]), torch.tensor([48, 64, 65, 67])
        >>> notes = Notes(beats, beats + 1, pitch, beats, torch.ones(4), staff=torch.tensor([2, 1, 1, 1]))
        >>> figures = score(Transcription(notes, Meter(2, 4)), Transcription(notes, Meter(4, 4)))
        >>> figures["wrong_intervals"], round(figures["downbeat_f"], 2), figures["readable"]
        (0.0, 0.8, 1.0)
    """
    true, found = paired(estimate, reference)
    if len(true.row) < 2:
        return {}
    has_bars = reference.meter is not None and estimate.meter is not None
    figures = _figures(true, found, has_bars)

    if reference.meter is not None and estimate.meter is not None:
        figures["meter_kind"] = _kind(estimate.meter) == _kind(reference.meter)
        figures["unlike_returns"] = _unlike_returns(true, found)
        if np.isfinite(true.onset_s).all():
            count = np.clip(round(np.ptp(true.onset_s) / _PAGE_S), 1, len(true.row) // 2)
            pages = np.array_split(np.arange(len(true.row)), count)
            readable = [_figures(true.select(page), found.select(page), True)["readable"] for page in pages]
            figures["readable_pages"] = float(np.mean(readable))

    if reference.key_fifths is not None and estimate.key_fifths is not None:
        figures["key"] = (estimate.key_fifths - reference.key_fifths) % 12 == 0
    figures["missing_notes"] = np.isnan(found.row).mean()
    return {name: float(value) for name, value in figures.items()}


def _figures(true: NoteTable, found: NoteTable, has_bars: bool) -> dict[str, float]:
    """The figures of a piece or of a page, under its own best factor."""
    factor = best_factor(true, found)
    is_right = is_right_interval(true, found, factor)
    figures = {
        "wrong_intervals": 1 - is_right.mean(),
        "wrong_durations": 1 - (abs(true.length_q - factor * found.length_q) < _SAME_Q).mean(),
    }
    if true.staff.any():
        figures["wrong_staff"] = (true.staff != found.staff).mean()
    figures["true_unit"] = factor == 1 and is_right.any()
    if not has_bars:
        return figures

    true_downbeats = true.downbeat == 1
    found_downbeats = found.downbeat == 1
    hits = (true_downbeats & found_downbeats).sum()
    recall = hits / max(true_downbeats.sum(), 1)
    precision = hits / max(found_downbeats.sum(), 1)
    figures["downbeat_f"] = 2 * hits / max(true_downbeats.sum() + found_downbeats.sum(), 1)

    has_right_notes = max(figures["wrong_intervals"], figures.get("wrong_staff", 0)) <= _READABLE_ERROR
    has_right_bars = max(recall, precision) >= _READABLE_BETTER and min(recall, precision) >= _READABLE_WORSE
    figures["readable"] = has_right_notes and has_right_bars
    figures["as_printed"] = figures["readable"] and factor == 1 and figures["downbeat_f"] >= _AS_PRINTED_F
    return figures


def _unlike_returns(true: NoteTable, found: NoteTable) -> float:
    """Where the music returns note for note: the share of steps that are written otherwise than the first time."""
    steps = np.diff(true.onset_q).round(2)
    places = defaultdict(list)  # by the pitches and steps around them
    for place in range(_RETURN_NOTES, len(steps) - _RETURN_NOTES):
        around = slice(place - _RETURN_NOTES, place + _RETURN_NOTES)
        places[true.pitch[around].tobytes(), steps[around].tobytes()].append(place)
    pairs = np.array([(group[0], later) for group in places.values() for later in group[1:]], int).reshape(-1, 2)

    # [N - 1, 4]: how each step, and the note that it leads to, is written.
    wrong_bar_line = found.downbeat != true.downbeat
    forms = np.stack([np.diff(found.onset_q), found.length_q[1:], found.staff[1:], wrong_bar_line[1:]], axis=1)
    differences = abs(forms[pairs[:, 0]] - forms[pairs[:, 1]])
    differences = differences[np.isfinite(differences).all(1)]
    return (differences >= _SAME_Q).any(1).mean() if len(differences) >= _LEAST_RETURNS else math.nan


def right_steps(estimate: Transcription, reference: Transcription) -> tuple[np.ndarray, np.ndarray]:
    """For each step to a new onset of the estimate: its `confidence`, and whether `wrong_intervals` passes it."""
    true, found = paired(estimate, reference)
    is_right = is_right_interval(true, found, best_factor(true, found))
    is_new_onset = np.diff(found.onset_q) > 0  # [N - 1]
    return found.confidence[1:][is_new_onset], is_right[is_new_onset]


def paired(estimate: Transcription, reference: Transcription) -> tuple[NoteTable, NoteTable]:
    """The true notes in score order, less grace notes; and the estimate of each."""
    true = _table(reference)
    order = np.lexsort((true.pitch, true.onset_q))
    order = order[true.length_q[order] > 0]
    found = _table(estimate)
    if reference.notes.staff is None or len(np.unique(true.staff)) < 2:  # There are no staves to get wrong.
        true = true._replace(staff=0 * true.staff)

    # Index -1, that of a note with no partner, reads a last row of NaN.
    padded = NoteTable(*(np.append(column, np.nan) for column in found))
    partner = pair_notes(estimate.notes, reference.notes).partner
    return true.select(order), padded.select(partner[order])


def best_factor(true: NoteTable, found: NoteTable) -> float:
    """The factor on the estimate's score times under which the most intervals are right."""
    return float(_FACTORS[is_right_interval(true, found, _FACTORS[:, None]).sum(1).argmax()])


def is_right_interval(true: NoteTable, found: NoteTable, factor: float | np.ndarray) -> np.ndarray:
    """[..., N - 1]: whether the step from each note to the next is the true one, when scaled by `factor` [..., 1]."""
    return abs(np.diff(true.onset_q - factor * found.onset_q)) < _SAME_Q


def _table(piece: Transcription) -> NoteTable:
    """The columns of a piece's notes. Without staves, the hands part at middle C."""
    notes = piece.notes
    assert notes.score_onset_q is not None and notes.score_duration_q is not None
    staff = 1 + (notes.pitch < 60) if notes.staff is None else notes.staff
    confidence = notes.onset_s * np.nan if notes.confidence is None else notes.confidence
    tensors = (notes.onset_s, notes.pitch, notes.score_onset_q, notes.score_duration_q, staff, confidence)
    onset_s, pitch, onset_q, length_q, staves, confidences = (np.array(each.tolist(), float) for each in tensors)
    downbeat = _starts_bar(onset_q, piece).astype(float)
    return NoteTable(
        np.arange(len(notes), dtype=float), onset_s, pitch, onset_q, length_q, staves, confidences, downbeat
    )


def _starts_bar(onset_q: np.ndarray, piece: Transcription) -> np.ndarray:
    """Whether each of `onset_q` [N] lies on a bar line of `piece`."""
    bars = bars_over(piece, onset_q.min(initial=0), onset_q.max(initial=0) + 1)
    bar_lines_q = np.array([bar.start_q for bar in bars])
    last_line_q = bar_lines_q[np.searchsorted(bar_lines_q, onset_q + _SAME_Q) - 1]
    return abs(last_line_q - onset_q) < _SAME_Q


def _kind(meter: Meter) -> tuple[int, bool]:
    """The odd part of the number of beats, and whether they divide in three."""
    beats, compound = Pulse.of(meter)
    largest_power_of_two = beats & -beats
    return beats // largest_power_of_two, compound
