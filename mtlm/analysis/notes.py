"""An estimate beside its reference, note by note. Shapes: N true notes, M estimated ones."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from mtlm.metrics import hands
from mtlm.metrics.notes import match_notes
from mtlm.metrics.pairing import pair_notes
from mtlm.music import Notes, Transcription

if TYPE_CHECKING:
    from pandas import DataFrame

_WINDOW_S = 2.0
"""The tempo and the density at a note are those of the music so far to either side of it. Set by hand."""


def note_table(estimate: Transcription | Notes, reference: Transcription | Notes) -> "DataFrame":
    """A row for each true note, and one for each estimated note that is paired with none, in order of time.

    If both have score times, notes are paired as for `wrong_intervals`, and otherwise as for `note_f`.

    | Column | Holds |
    |---|---|
    | `outcome` | `right`, `missed`, `extra`, or `wrong interval` for a note whose `step_q` is not the true one |
    | `pitch`, `onset_s`, `offset_s` | the true note's; for an extra note, its own |
    | `found_onset_s`, `found_offset_s`, `confidence` | the estimated note's |
    | `notes_per_s`, `tempo` | the true notes a second, and quarter notes a minute, around it |
    | `step_q`, `found_step_q` | the score time from the note before, 0 within a chord; in a line, to the next note |
    | `value_q`, `found_value_q` | the written lengths |

    The estimate's score times are scaled by the best one factor.

    Example:
        >>> import torch
        >>> true = Notes(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 2.0]), torch.tensor([60, 62]))
        >>> note_table(true[:1], true).outcome.tolist()
        ['right', 'missed']
    """
    from pandas import DataFrame, concat

    found = estimate if isinstance(estimate, Notes) else estimate.notes
    true = reference if isinstance(reference, Notes) else reference.notes
    are_scores = all(each.score_onset_q is not None and each.score_duration_q is not None for each in (found, true))
    if are_scores:
        partner = pair_notes(found, true).partner
    else:
        partner = np.full(len(true), -1)
        found_rows, true_rows = match_notes(found, true)
        partner[true_rows] = found_rows

    extra = np.setdiff1d(np.arange(len(found)), partner)
    true_part = _rows(true, np.arange(len(true)), found, partner) | {
        "outcome": np.where(partner < 0, "missed", "right")
    }
    if are_scores:
        true_part |= _score_columns(found, true, true_part["outcome"])
    extra_part = _rows(found, extra, found, extra) | {"outcome": np.full(len(extra), "extra")}

    table = concat([DataFrame(true_part), DataFrame(extra_part)]).sort_values(["onset_s", "pitch"], ignore_index=True)
    return table.assign(**_pace(true, table["onset_s"].to_numpy()))


def _rows(notes: Notes, rows: np.ndarray, found: Notes, partner: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of these `rows` of `notes`, and of the `partner` of each among the estimated notes."""
    return {
        "pitch": notes.pitch.cpu().numpy()[rows],
        "onset_s": _at(notes.onset_s, rows),
        "offset_s": _at(notes.offset_s, rows),
        "found_onset_s": _at(found.onset_s, partner),
        "found_offset_s": _at(found.offset_s, partner),
        "confidence": _at(found.confidence, partner),
    }


def _at(column: Tensor | None, rows: np.ndarray) -> np.ndarray:
    """A column's values at `rows`: NaN at -1, and throughout if it is not known."""
    return np.full(len(rows), np.nan) if column is None else np.array([*column.tolist(), np.nan])[rows]


def _score_columns(estimate: Notes, reference: Notes, outcome: np.ndarray) -> dict[str, np.ndarray]:
    """Columns [N] in score time, which are NaN for a grace note; and `outcome`, with the wrong intervals marked.

    A step to or from a missed note is not known, and is not held against its other note.
    """
    true, found = hands.paired(Transcription(estimate), Transcription(reference))
    if len(true.row) < 2:
        return {}
    factor = hands.best_factor(true, found)
    is_wrong = ~hands.is_right_interval(true, found, factor) & np.isfinite(np.diff(found.onset_q))

    # A step belongs to the note whose confidence speaks of it: in a line its first, and with chords its second.
    is_line = (np.diff(true.onset_q) > 0).all()
    padding = (0, 1) if is_line else (1, 0)
    in_score_order = {
        "step_q": np.pad(np.diff(true.onset_q), padding, constant_values=np.nan),
        "found_step_q": np.pad(factor * np.diff(found.onset_q), padding, constant_values=np.nan),
        "value_q": true.length_q,
        "found_value_q": factor * found.length_q,
    }
    rows = true.row.astype(int)
    columns = {name: np.full(len(reference), np.nan) for name in in_score_order}
    for name, values in in_score_order.items():
        columns[name][rows] = values
    is_marked = np.isin(np.arange(len(reference)), rows[np.pad(is_wrong, padding)])
    return {"outcome": np.where(is_marked, "wrong interval", outcome), **columns}


def _pace(true: Notes, time_s: np.ndarray) -> dict[str, np.ndarray]:
    """The density of the true notes around each of `time_s`, and their tempo if they have score times."""
    true = true.sorted()
    onset_s = np.array(true.onset_s.tolist())
    first = np.searchsorted(onset_s, time_s - _WINDOW_S)
    stop = np.searchsorted(onset_s, time_s + _WINDOW_S, side="right")
    columns = {"notes_per_s": (stop - first) / (2 * _WINDOW_S)}
    if true.score_onset_q is not None and len(true):
        # From the last onset before the window to the first after it, so that a long note has a tempo too.
        ends = np.stack([first - 1, stop]).clip(0, len(true) - 1)
        span_q = np.diff(np.array(true.score_onset_q.tolist())[ends], axis=0)[0]
        span_s = np.diff(onset_s[ends], axis=0)[0]
        columns["tempo"] = 60 * span_q / np.where(span_s > 0, span_s, np.nan)
    return columns
