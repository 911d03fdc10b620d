"""Let a piece's own patterns tie its notation together, so that what returns is written alike.

A *press* is one note as played, and an *onset* is a position in the score. A *return* is a passage that comes again
note for note, in any key (`keyboard/returns.py`). A *figure* is a rhythm and a contour that come again within a bar or
two, on other notes, such as a broken chord.

The occurrences of a pattern are several performances of one text, so each gets the mean of their log weights. The mean
is used and not the sum, because the networks' errors on them are far from independent. The ties are soft: the HMM still
decodes each occurrence in its own context, and under the user's corrections.

    what is tied               between
    ornament or written note   returns
    value and timing           returns, unless the step was played in clearly another rhythm
    place in the bar           long returns; a short one often comes at another beat
    staff                      figures; returns in about the same register
    written length             figures; returns

Shapes: B takes of up to N presses and T + 1 onsets, each under H metres.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from mtlm.inference.ragged import pooled
from mtlm.music import Meter
from mtlm.music.pulse import Pulse
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.hands.parts import NotePredictions, group_means, ticks_to_same_key
from mtlm.systems.keyboard.predictions import Predictions
from mtlm.systems.keyboard.returns import Returns

# Chosen on concert performances.
_LONG_RETURN = 64
"""The score, about in notes, from which a return keeps its place in the bar. Of shorter ones, a fifth do not."""
_SAME_RHYTHM_S = 0.03
_SAME_RHYTHM_SHARE = 0.3
"""Two intervals have one value if they differ by less than `_SAME_RHYTHM_S` and this share of their mean."""
_SAME_REGISTER = 5
"""The semitones by which a pattern may move and be expected to stay on its staves."""
_FIGURE_REACH = 4
"""The notes on either side of one that make its figure."""
_FIGURE_GAP = 2
"""The most bars from one occurrence of a figure to the next."""
_FIGURE_SHARE = 0.8
"""The share of a note's log weights that is the mean over its figure's occurrences."""


def tied_kinds(predictions: Predictions, returns: Sequence[Returns]) -> Predictions:
    """`predictions` in which the occurrences of a press are as likely to be an ornament. `returns` may be empty."""
    if not returns:
        return predictions
    # The probabilities are averaged, for one occurrence that is surely a written note should keep them all so.
    p_kind = _shared(predictions.notes.kind.softmax(-1), [own.first() for own in returns])
    log_kind = p_kind.clamp_min(torch.finfo(p_kind.dtype).tiny).log()
    return predictions._replace(notes=predictions.notes._replace(kind=log_kind))


def tied_rhythms(evidence: HandsEvidence, returns: Sequence[Returns]) -> HandsEvidence:
    """`evidence` with each take's `returns`, if any are given, and with their values and places tied."""
    if not returns:
        return evidence
    first_steps = []
    first_onsets = []
    rows = zip(evidence.takes, returns, evidence.onset.cpu().numpy(), evidence.intervals.cpu().numpy(), strict=True)
    for take, of_presses, onset, intervals_s in rows:
        of_onsets = of_presses.of_onsets(onset[: len(take.notes)])
        is_free = take.taps is None and take.some_taps is None  # Given beats already say where each onset is.
        first_onsets.append(of_onsets.first(is_free & (of_onsets.score >= _LONG_RETURN)))
        first_steps.append(of_onsets.first(is_free & _is_same_step(of_onsets.earlier, intervals_s)))

    # The timing model sees an interval over the local period, so that ratio is what the occurrences share.
    log_ratio = (evidence.period_s / evidence.intervals[:, None]).log()  # [B, H, T]
    return replace(
        evidence,
        log_place=_shared(evidence.log_place, first_onsets),
        log_beat=None if evidence.log_beat is None else _shared(evidence.log_beat, first_onsets),
        log_value=_shared(evidence.log_value, first_steps),
        period_s=evidence.period_s * (_shared(log_ratio, first_steps) - log_ratio).exp(),
        returns=tuple(returns),
    )


def _is_same_step(earlier: np.ndarray, intervals_s: np.ndarray) -> np.ndarray:
    """[T + 1]: whether the step from each onset repeats that from its `earlier` [T + 1] one, in about the same time."""
    own_s = intervals_s[: len(earlier) - 1]
    earlier_s = own_s[earlier[:-1]]
    is_as_long = abs(own_s - earlier_s) < _SAME_RHYTHM_S + _SAME_RHYTHM_SHARE * (own_s + earlier_s) / 2
    return np.r_[is_as_long & (np.diff(earlier) == 1), False]


def _shared(values: Tensor, firsts: Sequence[np.ndarray]) -> Tensor:
    """`values` [B, H, L, ...], each replaced by the mean of those of its take that have the same one of `firsts`."""
    size = values.shape[2]
    rows = np.stack([np.r_[first, len(first) : size][:size] for first in firsts])  # Padding stays as it is.
    index = torch.as_tensor(rows, device=values.device)  # [B, L]
    means = pooled(values.transpose(1, 2), index, size, "mean")
    return means[torch.arange(len(index), device=index.device)[:, None], index].transpose(1, 2)


def tied_notes(
    predictions: NotePredictions,
    returns: Returns,
    pitch: np.ndarray,
    onset: np.ndarray,
    onset_ticks: np.ndarray,
    sections: Mapping[int, Meter],
) -> NotePredictions:
    """One take's `predictions` [N, ...] with the staves and the lengths of its figures and `returns` tied.

    Args:
        pitch, onset: [N], of each press. An ornament's onset is -1.
        onset_ticks: [T + 1], the decoded score times.
        sections: the metre from each onset on.
    """
    section = np.searchsorted(list(sections), np.maximum.accumulate(onset).clip(min=0), "right") - 1  # [N]
    figure = np.arange(len(pitch))  # An ornament is in no figure.
    for index, meter in enumerate(sections.values()):
        notes = np.flatnonzero((section == index) & (onset >= 0))
        figure[notes] = notes[_figures(onset_ticks[onset[notes]], pitch[notes], Pulse.of(meter))]

    def tied(log_weights: np.ndarray, first: np.ndarray) -> np.ndarray:
        with_figures = (1 - _FIGURE_SHARE) * log_weights + _FIGURE_SHARE * group_means(log_weights, figure)
        return group_means(with_figures, first)

    # Lengths are in ticks, which another metre may count otherwise.
    in_register = returns.first(abs(pitch - pitch[returns.earlier]) <= _SAME_REGISTER)
    in_section = returns.first(section == section[returns.earlier])
    lengths = {name: tied(getattr(predictions, name), in_section) for name in ("passed", "share", "length")}
    return predictions._replace(lower=tied(predictions.lower, in_register), **lengths)


def _figures(ticks: np.ndarray, pitch: np.ndarray, pulse: Pulse) -> np.ndarray:
    """[N]: for each of the written notes at `ticks` [N], its counterpart in its figure's first occurrence."""
    order = np.lexsort((pitch, ticks))
    ticks = ticks[order]
    pitch = pitch[order]

    # A note's shape is its place in the beat, and the value and the direction of each step around it.
    steps = 3 * np.diff(ticks) + np.sign(np.diff(pitch)) + 1
    around = sliding_window_view(np.pad(steps, _FIGURE_REACH, constant_values=-1), 2 * _FIGURE_REACH)
    _, shape = np.unique(np.c_[around, ticks % pulse.beat_ticks], axis=0, return_inverse=True)

    # Notes of one shape are one figure for as long as each follows the last soon, and near in pitch.
    by_shape = np.argsort(shape.ravel(), kind="stable")
    goes_on = np.diff(shape.ravel()[by_shape]) == 0
    goes_on &= np.diff(ticks[by_shape]) <= _FIGURE_GAP * pulse.bar_ticks
    goes_on &= abs(np.diff(pitch[by_shape])) <= _SAME_REGISTER
    opening = np.maximum.accumulate(np.arange(len(order)) * np.r_[True, ~goes_on])

    first = np.empty_like(order)
    first[order[by_shape]] = order[by_shape[opening]]
    return first


def agreed_lengths(
    lengths: np.ndarray, ticks: np.ndarray, pitch: np.ndarray, staff: np.ndarray, first: np.ndarray, *, meter: Meter
) -> np.ndarray:
    """[N]: for each written note, the lower median of the `lengths` [N] of its occurrences, which share a `first`.

    Only occurrences count that have the same place in the beat, and the same ticks to the next onset of their staff.
    """
    to_next = np.zeros(len(ticks))
    for on_staff in (staff == 1, staff == 2):
        onsets, chord = np.unique(ticks[on_staff], return_inverse=True)
        to_next[on_staff] = np.diff(onsets, append=np.inf)[chord]
    traits = (first, ticks % Pulse.of(meter).beat_ticks, to_next)
    _, group, sizes = np.unique(traits, axis=1, return_inverse=True, return_counts=True)

    in_order = lengths[np.lexsort((lengths, group.ravel()))]
    medians = in_order[sizes.cumsum() - sizes + (sizes - 1) // 2]
    return np.minimum(medians[group.ravel()], ticks_to_same_key(ticks, pitch))
