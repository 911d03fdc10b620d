"""How near a score on two staves is to the true one."""

import numpy as np

from mtlm.io.bars import bars_over
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.pulse import Pulse

_FACTORS = np.array([1, 2, 1 / 2, 4, 1 / 4, 3, 1 / 3, 3 / 2, 2 / 3, 8, 1 / 8])
_SAME_S, _SAME_Q = 0.05, 0.01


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
    (_, _, true_q, true_length, true_staff, _), (_, _, onset_q, length, staff, _), factor = _paired(estimate, reference)
    figures = {
        "wrong_intervals": 1 - (abs(np.diff(true_q - factor * onset_q)) < _SAME_Q).mean(),
        "wrong_durations": 1 - (abs(true_length - factor * length) < _SAME_Q).mean(),
        "wrong_staff": (true_staff != staff).mean(),
    }
    if reference.meter is not None and estimate.meter is not None:
        wanted, written = _starts_bar(true_q, reference), _starts_bar(onset_q, estimate)
        hits = (wanted & written).sum()
        worse, better = sorted(hits / max(each.sum(), 1) for each in (wanted, written))
        clean = max(figures["wrong_intervals"], figures["wrong_staff"]) <= 0.1
        figures["downbeat_f"] = 2 * hits / max(wanted.sum() + written.sum(), 1)
        figures["meter_kind"] = _kind(estimate.meter) == _kind(reference.meter)
        figures["readable"] = clean and better >= 0.9 and worse >= 0.4
    if reference.key_fifths is not None and estimate.key_fifths is not None:
        figures["key"] = (estimate.key_fifths - reference.key_fifths) % 12 == 0
    return {name: float(value) for name, value in figures.items()}


def right_steps(estimate: Transcription, reference: Transcription) -> tuple[np.ndarray, np.ndarray]:
    """For each step to a new onset of the estimate: its `confidence`, and whether `wrong_intervals` passes it."""
    true, found, factor = _paired(estimate, reference)
    moves = np.diff(found[2]) > 0
    return found[5, 1:][moves], abs(np.diff(true[2] - factor * found[2]))[moves] < _SAME_Q


def _paired(estimate: Transcription, reference: Transcription) -> tuple[np.ndarray, np.ndarray, float]:
    """The `_columns` of the true notes in score order, those of their estimates, and the best factor between them."""
    true = _columns(reference.notes)
    true = true[:, true[3] > 0]
    true = true[:, np.lexsort(true[1:3])]
    found = _found(true, _columns(estimate.notes))
    right = abs(np.diff(true[2] - _FACTORS[:, None] * found[2])) < _SAME_Q
    return true, found, _FACTORS[right.sum(1).argmax()]


def _columns(notes: Notes) -> np.ndarray:
    """[6, N]: onset, pitch, score onset, length, staff and confidence. Without staves, the hands part at middle C."""
    assert notes.score_onset_q is not None and notes.score_duration_q is not None
    staff = 1 + (notes.pitch < 60) if notes.staff is None else notes.staff
    confidence = notes.onset_s * np.nan if notes.confidence is None else notes.confidence
    columns = (notes.onset_s, notes.pitch, notes.score_onset_q, notes.score_duration_q, staff, confidence)
    return np.stack([column.cpu().double().numpy() for column in columns])


def _found(true: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """For each true note, the estimate's note of that pitch and time, or NaN."""
    spacing = 2 * max(abs(true[0]).max(), abs(estimate[0]).max()) + 1
    wanted, keys = (each[0] + spacing * each[1] for each in (true, estimate))
    order = keys.argsort(kind="stable")
    nearest = order[np.searchsorted((keys[order][1:] + keys[order][:-1]) / 2, wanted)]
    return np.where(abs(keys[nearest] - wanted) <= _SAME_S, estimate[:, nearest], np.nan)


def _starts_bar(onset_q: np.ndarray, piece: Transcription) -> np.ndarray:
    known = np.nan_to_num(onset_q)
    lines = np.array([bar.start_q for bar in bars_over(piece, known.min(), known.max() + 1)])
    return abs(lines[np.searchsorted(lines, known + _SAME_Q) - 1] - onset_q) < _SAME_Q


def _kind(meter: Meter) -> tuple[int, bool]:
    """The odd part of the number of beats, and whether they divide in three."""
    beats, compound = Pulse.of(meter)
    return beats // (beats & -beats), compound
