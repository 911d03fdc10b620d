"""The tempo of a take that is said to be in five, seven or another odd number of beats, from where its accents repeat.

The bar network knows no such bar, and the hands network's own tempo is often twice or half the true one. The accents
repeat after one bar, and so after two, but not after half of one, which falls between two beats. So the bar is the
shortest of the candidate lengths at which they repeat.

Shapes: B takes of up to N presses and T + 1 onsets, each under H metres. A take has E onsets.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from mtlm.music.pulse import PULSES, TICKS, Pulse
from mtlm.systems.keyboard.barring import Barrings
from mtlm.systems.keyboard.takes import PianoTake

_FACTORS = (0.25, 0.5, 1, 2)
"""The candidate lengths of a bar, as multiples of its length in the first reading."""

# Set by hand.
_LEAST_CORRELATION = 0.1
"""With less at every candidate, the take has no accents to go by."""
_SHARE_OF_BEST = 0.5
"""The accents repeat where their correlation is this part of the highest."""


def with_odd_periods(bars: Barrings, takes: Sequence[PianoTake], press_onset: Tensor, ticks: Tensor) -> Barrings:
    """`bars` with a tempo for each take in an odd metre that is given none.

    Args:
        press_onset: [B, N], the index of each press's onset in the first reading, or -1.
        ticks: [B, T + 1], the score times of those onsets.
    """
    period_s = bars.period_s.clone()
    for piece, take in enumerate(takes):
        if take.meter is None or take.period_s(take.meter):
            continue
        pulse = Pulse.of(take.meter)
        if pulse not in PULSES and pulse.beats > 1 and pulse.beats % 2:
            onset = press_onset[piece, : len(take.notes)].cpu().numpy()
            period_s[piece] = _period_s(take, onset, ticks[piece].cpu().numpy(), pulse.bar_ticks)
    return bars._replace(period_s=period_s)


def _period_s(take: PianoTake, onset: np.ndarray, ticks: np.ndarray, bar_ticks: int) -> float:
    """The seconds for `TICKS` ticks at which the take's accents repeat once a bar, or 0 if they do not repeat."""
    is_main = onset >= 0
    times, first_press, of_press = np.unique(ticks[onset[is_main]], return_index=True, return_inverse=True)  # [E]
    presses = take.presses
    held_s = presses.release_s - presses.onset_s

    # An onset's accents are its loudest, its lowest and its longest note, each in standard deviations.
    by_press = np.c_[presses.velocity, -presses.pitch, held_s][is_main]
    accents = np.full((len(times), 3), -np.inf)
    np.maximum.at(accents, of_press, by_press)
    accents = (accents - accents.mean(0)) / accents.std(0).clip(min=1e-3)

    correlation = np.array([_correlation(times, accents, factor * bar_ticks) for factor in _FACTORS])
    if correlation.max() < _LEAST_CORRELATION:
        return 0
    factor = _FACTORS[np.argmax(correlation >= _SHARE_OF_BEST * correlation.max())]
    onset_s = presses.onset_s.numpy()[is_main][first_press]
    return float(factor * TICKS * np.median(np.diff(onset_s) / np.diff(times)))


def _correlation(times: np.ndarray, accents: np.ndarray, lag: float) -> float:
    """The mean product of the `accents` [E, 3] of onsets `lag` ticks apart. An onset with no such partner adds 0."""
    _, earlier, later = np.intersect1d(times + lag, times, return_indices=True)
    return float((accents[earlier] * accents[later]).sum() / accents.size)
