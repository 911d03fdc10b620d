"""The training targets of a simulated piano performance, read off the score that it was played from.

A *press* is one note as played, a *strike* is a group of presses that start together, and a *main* press is a written
note: no ornament and no slip. The bar network is also given an input here: note values with simulated decoding errors.

A *slip* is a press played by mistake. A `Passage` holds the written notes, `Played` the presses with the index of each
one's `note`, and a `Pulse` a metre's beats and its grid of *places* in the bar.

Shapes: N presses, S strikes, T distinct score onsets. Score times are in ticks, `TICKS` = 120 to a simple beat.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from mtlm.music import Mark
from mtlm.music.keypress import MAIN, SLIP
from mtlm.music.pulse import PULSES, TICKS, VALUES, Pulse, nearest_places
from mtlm.networks.hands.network import length_classes
from mtlm.simulation.pianist import Passage, Played
from mtlm.systems.keyboard.barring import beat_classes
from mtlm.training.hands.rewriting import ODD_PULSES

UNKNOWN = -100
"""The target that torch's cross-entropy ignores."""
TRAINED_PULSES = (*PULSES, *ODD_PULSES)

_PREDICTED_MARKS = (Mark.TRILL | Mark.MORDENT | Mark.TURN | Mark.ROLLED).value
_VALUE_INDEX = np.full(VALUES[-1] + 2, UNKNOWN)
"""From ticks to the index in `VALUES`. The last entry stands for all that is too long."""
_VALUE_INDEX[list(VALUES)] = np.arange(len(VALUES))

# The simulated errors of a first estimate. Set by hand.
_MEAN_ERROR_RATE = 0.015
"""The mean of an example's rate of errors per onset, which is exponentially distributed."""
_ERROR_GROWTH = 0.8
"""A value's chance of an error grows as this power of its length."""
_WRONG_FACTORS = (1 / 2, 2 / 3, 3 / 4, 4 / 3, 3 / 2, 2)
"""A wrong value is the true one times one of these."""
_P_WRONG_STRETCH = 0.2
"""The probability that a whole stretch is scaled by one such factor."""
_STRETCH_SHARE = (0.05, 0.3)
"""The range of that stretch's share of the example."""
_WRONG_POSITIONS = (1 / 3, 1 / 2, 2 / 3, 3 / 4)
"""Where a displaced onset lands, as a share of the way between its neighbours."""


class StrikeTargets(NamedTuple):
    """[..., S]: the targets of `OnsetLogits`, or `UNKNOWN`."""

    place: Tensor
    """The index in `Pulse.places`."""
    value: Tensor
    """The index in `VALUES` of the time since the last strike with a main press."""
    period_s: Tensor
    """The local seconds for `TICKS` ticks."""
    meter: Tensor
    """The index in `METERS`."""
    pulse: Tensor
    """The index in `TRAINED_PULSES` of the pulse that `place` counts in."""


class NoteTargets(NamedTuple):
    """[..., N]: the classes of the fields of `NoteLogits`, or `UNKNOWN`. `marks` is a sum of `Mark` bits."""

    lower: Tensor
    """1 on the lower staff, and 0 on the upper."""
    kind: Tensor
    """`MAIN`, `GRACE`, or `SHAKE` (a later press of a trill, mordent or turn)."""
    marks: Tensor
    """1 for a trill, 2 for a mordent, 4 for a turn and 8 for a rolled chord."""
    passed: Tensor
    """Twice the later onsets of its staff that it lasts past, plus 1 if it ends on an onset."""
    share: Tensor
    """The class of its written length over the time to its staff's next onset."""
    length: Tensor
    """The index in `VALUES` of its written length."""


class FirstEstimate(NamedTuple):
    """The bar network's input and target: score times as a first decoding might give them, and the true beats."""

    onset: Tensor
    """[..., N]: the index of each press's onset, or -1 for an ornament's."""
    ticks: Tensor
    """[..., T]: from the first onset, with errors."""
    beat: Tensor
    """[..., T]: the true beat of each onset, or `OFF_BEAT`."""


def strike_targets(passage: Passage, pulse: Pulse, meter: int, played: Played, strike: np.ndarray) -> StrikeTargets:
    """The targets for the presses `played` [N] from `passage`, in the strikes `strike` [N]. An odd `meter` is -1."""
    count = strike[-1] + 1
    period_s = np.zeros(count, np.float32)
    period_s[strike] = played.period_s

    # A strike's score time is the earliest of its main presses'.
    main = played.kind == MAIN
    ticks = np.full(count, np.inf)
    np.minimum.at(ticks, strike[main], passage.onset[played.note[main]])
    written = np.flatnonzero(ticks < np.inf)

    place = np.full(count, UNKNOWN)
    nearest, is_on_grid = nearest_places(ticks[written], pulse)
    place[written] = np.where(is_on_grid, nearest, UNKNOWN)

    # A strike that is played out of order gets the value 0.
    value = np.full(count, UNKNOWN)
    value[written[1:]] = _value_index(np.diff(np.maximum.accumulate(ticks[written])))

    meters = np.full(count, meter if meter >= 0 else UNKNOWN)
    pulses = np.full(count, TRAINED_PULSES.index(pulse))
    return StrikeTargets(*map(torch.from_numpy, (place, value, period_s, meters, pulses)))


def note_targets(passage: Passage, played: Played, staves_are_hands: bool) -> NoteTargets:
    """The targets for the presses `played` [N] from `passage`. The staff is a target only if `staves_are_hands`."""
    # The length classes of the written notes, each measured against the onsets of its own staff.
    passed = np.full(len(passage.onset), UNKNOWN)
    share = np.full(len(passage.onset), UNKNOWN)
    for staff in (1, 2):
        notes = np.flatnonzero((passage.staff == staff) & (passage.length > 0))
        staff_passed, staff_share = length_classes(passage.onset[notes], passage.length[notes, None])
        passed[notes] = staff_passed[:, 0]
        share[notes] = staff_share[:, 0]
    passed[passed < 0] = UNKNOWN

    def where(known: np.ndarray | bool, classes: np.ndarray) -> Tensor:
        return torch.from_numpy(np.where(known, classes, UNKNOWN))

    main = played.kind == MAIN
    return NoteTargets(
        lower=where(staves_are_hands, passage.staff[played.note] - 1),
        kind=where(played.kind != SLIP, played.kind),
        marks=where(main, played.marks & _PREDICTED_MARKS),
        passed=where(main, passed[played.note]),
        share=where(main, share[played.note]),
        length=where(main, _value_index(passage.length)[played.note]),
    )


def first_estimate(passage: Passage, pulse: Pulse, played: Played, rng: Generator) -> FirstEstimate:
    """Group the presses `played` [N] by their true onsets in `passage`, and corrupt the times of those onsets."""
    main = played.kind == MAIN
    main |= not main.any()
    ticks, main_onset = np.unique(passage.onset[played.note[main]], return_inverse=True)  # [T]
    onset = np.full(len(main), -1)
    onset[main] = main_onset

    beat = beat_classes(torch.from_numpy(ticks % pulse.bar_ticks), pulse.beat_ticks)
    return FirstEstimate(torch.from_numpy(onset), torch.from_numpy(_with_errors(ticks, rng)), beat)


def _with_errors(ticks: np.ndarray, rng: Generator) -> np.ndarray:
    """[T]: whole ticks from 0, for the true onsets `ticks` [T], with three kinds of error."""
    rate = rng.exponential(_MEAN_ERROR_RATE)

    # Single values are wrong, long ones more often. This shifts all that follows.
    values = np.diff(ticks)
    usual = np.median(np.r_[values, TICKS // 2])
    is_wrong = rng.random(len(values)) < rate * (values / usual) ** _ERROR_GROWTH
    values = values * np.where(is_wrong, rng.choice(_WRONG_FACTORS, len(values)), 1)

    # A stretch is decoded at a wrong tempo.
    if rng.random() < _P_WRONG_STRETCH:
        start = rng.integers(len(values) + 1)
        stop = start + round(rng.uniform(*_STRETCH_SHARE) * len(values))
        values[start:stop] *= rng.choice(_WRONG_FACTORS)

    # Single onsets are displaced between their neighbours, which stay.
    estimate = np.r_[0, np.maximum(values.round(), 1).cumsum()]
    moved = 1 + np.flatnonzero(rng.random(max(len(estimate) - 2, 0)) < rate)
    span = estimate[moved + 1] - estimate[moved - 1]
    estimate[moved] = estimate[moved - 1] + rng.choice(_WRONG_POSITIONS, len(moved)) * span
    return np.sort(estimate.round()).astype(int)


def _value_index(ticks: np.ndarray) -> np.ndarray:
    """The index in `VALUES` of each of `ticks`, or `UNKNOWN`."""
    is_whole = (ticks >= 0) & (ticks == ticks.round())
    index = _VALUE_INDEX[ticks.clip(0, VALUES[-1] + 1).astype(int)]
    return np.where(is_whole, index, UNKNOWN)
