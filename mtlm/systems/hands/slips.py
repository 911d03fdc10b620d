"""How far around a marked bar line the networks have lost their place in the bar.

The *networks* are `HandsNetwork` and `BarNetwork`, which predict each onset's place in the bar from a piano
performance. A *mark* is an onset at which the user says that a bar starts. The *first reading* is the best path without
the marks, and a step's *value* is the score time to the next onset. An *odd bar* is one that is cut short, at
`ODD_BAR_COST`. Times are in ticks, `TICKS` = 120 to a simple beat.

Where the networks are a beat out, they are so for bars on end, and sure of it. A condition on one onset would then
mend one bar, and the path would slip straight back. But such a *run* begins and ends with a *slip*: a step at which
the first reading took a value that the timing does not favour, so as to follow the networks. So a mark that the first
reading puts d ticks into its bar starts a search, back for the cheapest step that could be d ticks shorter, and on for
the cheapest that could be d ticks longer. Between the two, the networks' places count as d ticks too late.

The networks make the same mistake where the same music returns, so a mark also stands, less firmly, for its returns.
With no mark, the same slips tell which bars are in doubt.

All of it is numpy on one section in one metre. Shapes: T steps between T + 1 onsets, X `VALUES`. Costs are nats.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from mtlm.inference import TimeVarying, posteriors
from mtlm.music.pulse import TICKS, VALUES, Pulse
from mtlm.systems.keyboard.bar_lines import ODD_BAR_COST

# Chosen with experiments/analysis/measure_corrections.py on whole concert performances.
SLIP_VALUE_WEIGHT = 0.4
"""The factor on the network's log probability of a value in the cost of a slip, where that network is suspect."""
_COST_BACK = 1.5
"""For each bar that a run goes back from its mark."""
_COST_ON = 0.2
_LOG_COST_ON = 1.0
_SHORT_RUN = 0.5
"""A run that goes on for n bars costs `_COST_ON` * n + `_LOG_COST_ON` * log(1 + n / `_SHORT_RUN`): most are short."""
_MOST_COST_ON = 11.0
"""That cost stops here, so a run goes on to the end of the piece if no value after its mark is in doubt."""
_HALVING_BARS = 1.0
"""It is halved for a run that has already lasted so many bars at its mark, and falls further for a longer one."""
_OPENING_FACTOR = 0.2
"""The factor on it for a run from the first note: the bar lines of a whole piece may be out."""
_JOINING_BARS = 1.5
"""A mark that comes this soon after the end of a run with the same shift continues that run."""

_RETURN_WINDOW = (4, 16)
"""The steps before and after a mark whose melodic intervals are compared with those elsewhere."""
_RETURN_SHARE = 0.85
"""The share of those that a return has too."""
_RETURN_GAP = 2.0
"""The bars that a return keeps from a mark, and from the return before."""
_MOST_RETURN_COST = 10.0
"""A return is dropped if the two slips around it would cost more."""

# The chain of `p_outside_runs`. Set by hand, with experiments/training/calibrate_bars.py in view.
_SLIP_COST = 4.0
_RUN_COST = 0.15
"""For each bar of a run."""
_MOST_GAIN = 4.0
"""The most by which a value counts as better than the reading's."""


class FirstReading(NamedTuple):
    """The best path through a section, found without its marks."""

    position: np.ndarray
    """[T + 1]: the ticks in the bar."""
    symbols: np.ndarray
    """[T]: its values, as indices into `VALUES`."""
    log_value: np.ndarray
    """[T, X]: the log weight of every value."""
    outer_pitches: np.ndarray
    """[T + 1, 2]: the bass and the top of each onset."""
    bar: int
    """In ticks."""


class Slips(NamedTuple):
    """What the marks imply for each onset: [..., T + 1]."""

    shift: np.ndarray
    """The ticks by which the networks put it too late in the bar."""
    returns: np.ndarray
    """Whether it is the return of a mark, and so likely to start a bar too."""


class _Run(NamedTuple):
    """The onsets from `first` to before `stop` are `shift` ticks too late in the bar."""

    first: int
    stop: int
    shift: int


def find_slips(reading: FirstReading, known: Mapping[int, int]) -> Slips:
    """The runs around the onsets whose ticks in the bar are `known`, and around their returns."""
    bars = np.r_[0, np.array(VALUES)[reading.symbols].cumsum()] / reading.bar  # [T + 1], since the first onset
    errors = {onset: int(reading.position[onset] - place) % reading.bar for onset, place in known.items()}
    wrong_marks = [onset for onset, error in errors.items() if error and known[onset] == 0]
    for mark in wrong_marks:
        errors = dict.fromkeys(_returns(reading, bars, mark, list(known)), errors[mark]) | errors

    shift = np.zeros(len(bars), int)
    returns = np.zeros(len(bars), bool)
    run = _Run(0, 0, 0)
    settled = -1  # No run reaches back to this onset.
    for onset, error in sorted(errors.items()):
        is_known = onset in known
        first, cost_back = onset, 0.0
        if error and run.shift == error and bars[onset] - bars[min(run.stop, len(bars) - 1)] < _JOINING_BARS:
            if onset < run.stop and not is_known:
                continue
            first = run.first
        elif error:
            first, cost_back = _first_of_run(reading, bars, onset, error, settled, may_open=is_known)

        stop, cost_on = _stop_of_run(reading, bars, first, onset, error)
        if is_known or cost_back + cost_on <= _MOST_RETURN_COST:
            run = _Run(first, stop, error)
            shift[first:] = 0
            shift[first:stop] = error
            returns[onset] = not is_known
            settled = onset
    return Slips(shift, returns)


def p_outside_runs(symbols: np.ndarray, log_value: np.ndarray, pulse: Pulse, marks: Sequence[int]) -> np.ndarray:
    """[T + 1]: the probability that each onset of a reading lies in no run, as its `marks` are known to.

    It is the posterior of a chain whose K states are the shifts, and which changes state by a slip. `symbols` and
    `log_value` are as in `FirstReading`.
    """
    step = TICKS // 2 if pulse.beats <= 4 else pulse.beat_ticks
    shifts = np.arange(0, pulse.bar_ticks, step)  # [K]
    values = np.array(VALUES)

    # The weight [T, K] of the best value that makes each step longer by each shift, against the reading's own.
    gain = log_value - np.take_along_axis(log_value, symbols[:, None], 1)  # [T, X]
    change = (values - values[symbols, None]) % pulse.bar_ticks
    log_slip = np.stack([gain.max(1, initial=-np.inf, where=change == shift) for shift in shifts], 1)
    log_slip = log_slip.clip(max=_MOST_GAIN)
    log_slip[:, 0] = 0

    # A slip back to the networks' own places is free, and any other is rare.
    state = np.arange(len(shifts))
    is_rare = (state > 0) & (state != state[:, None])  # [K, K]
    log_trans = log_slip[:, (state - state[:, None]) % len(state)] - _SLIP_COST * is_rare  # [T, K, K]
    log_emit = -_RUN_COST * np.r_[values[symbols], 0][:, None] / pulse.bar_ticks * (state > 0)  # [T + 1, K]
    log_emit[list(marks), 1:] = -np.inf
    log_init, log_trans, log_emit = map(torch.from_numpy, (-_SLIP_COST * (state > 0), log_trans, log_emit))
    return posteriors(log_init, TimeVarying(log_trans), log_emit, check=False)[:, 0].numpy()


def _slip_costs(reading: FirstReading, change: int) -> np.ndarray:
    """[T]: what it costs to make each value `change` ticks longer, give or take whole bars."""
    values = np.array(VALUES)
    fits = (values - values[reading.symbols, None] - change) % reading.bar == 0  # [T, X]
    own = np.take_along_axis(reading.log_value, reading.symbols[:, None], 1)
    return np.where(fits, own - reading.log_value, np.inf).min(1).clip(min=0)


def _first_of_run(
    reading: FirstReading, bars: np.ndarray, onset: int, error: int, settled: int, may_open: bool
) -> tuple[int, float]:
    """The first onset of the run that is `error` ticks late at `onset`, after `settled`, and the cost of that start."""
    # A run starts after a slip or an odd bar, or else with the piece.
    opening_cost = 0 if may_open else np.inf
    costs = np.r_[opening_cost, np.minimum(_slip_costs(reading, -error), ODD_BAR_COST)]  # [T + 1]
    costs = (costs + _COST_BACK * (bars[onset] - bars))[settled + 1 : onset + 1]
    return settled + 1 + int(costs.argmin()), float(costs.min())


def _stop_of_run(reading: FirstReading, bars: np.ndarray, first: int, onset: int, error: int) -> tuple[int, float]:
    """The onset after the run that is `error` ticks late from `first` to `onset` at least, and the cost of that end."""
    later_bars = bars[onset:] - bars[onset]
    length_costs = _COST_ON * later_bars + _LOG_COST_ON * np.log1p(later_bars / _SHORT_RUN)
    length_costs *= _HALVING_BARS / (_HALVING_BARS + bars[onset] - bars[first])
    if first == 0:
        length_costs *= _OPENING_FACTOR

    # It ends with a slip, or else with the piece.
    costs = np.r_[_slip_costs(reading, error)[onset:], 0] + length_costs.clip(max=_MOST_COST_ON)
    return onset + 1 + int(costs.argmin()), float(costs.min())


def _returns(reading: FirstReading, bars: np.ndarray, mark: int, marks: list[int]) -> list[int]:
    """The onsets at which the music around `mark` returns, in any key, and was read at the same place in the bar."""
    before, after = _RETURN_WINDOW
    steps = np.diff(reading.outer_pitches, axis=0).astype(float)  # [T, 2], in semitones
    padded = np.pad(steps, ((before, after), (0, 0)), constant_values=np.nan)
    windows = sliding_window_view(padded, before + after, axis=0)  # [T + 1, 2, window]
    is_like = (windows == windows[mark]).mean((1, 2)) >= _RETURN_SHARE

    found: list[int] = []
    for onset in np.flatnonzero(is_like & (reading.position == reading.position[mark])).tolist():
        if abs(bars[[*marks, *found[-1:]]] - bars[onset]).min() > _RETURN_GAP:
            found.append(onset)
    return found
