"""Find bars of five or seven beats, and the tempo of a take in such bars, from where its accents repeat.

A *take* is one performance, and a *press* is one note as played. The *first reading* is the score times, in ticks, that
were first decoded for its onsets. An onset's *accent* is how loud, how low and how long its notes are.

The bar network knows no such bar, and the hands network's own tempo is often twice or half the true one. But the
values of a first reading are right among themselves, so the accents can be correlated at lags in score time. They
repeat after one bar, and so after two, but not after half of one, which falls between two beats. So the bar is the
shortest of the candidate lags at which they repeat.

Shapes: B takes of up to N presses and T + 1 onsets. A take has E onsets.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from mtlm.music import Meter
from mtlm.music.pulse import PULSES, TICKS, Pulse
from mtlm.systems.keyboard.barring import Barrings
from mtlm.systems.keyboard.takes import PianoTake

_ODD_BEATS = (5, 7)
_VALUES_IN_A_BEAT = (1, 2, 4)
_USUAL_BARS = (2, 3, 4, 6, 8, 9, 12, 16, 18, 24, 32)
"""The lengths of a beat of an odd bar, and of the usual bars and their parts, in a take's commonest value."""
_FACTORS = (0.25, 0.5, 1, 2)
"""The candidate lengths of a bar that is told, as multiples of its length in the first reading."""

# Set by hand.
_LEAST_LEAD = 0.15
"""By how much the correlation at an odd bar must exceed that at every usual one. In the concert performances and the
novices' takes, which are all in usual metres, it exceeds it nowhere."""
_LEAST_BARS = 6
"""An odd metre is found only in a take of so many bars."""
_LEAST_CORRELATION = 0.1
"""With less at every candidate, the take has no accents to go by."""
_SHARE_OF_BEST = 0.5
"""The accents repeat where their correlation is this part of the highest."""
_USUAL_TEMPO = 120.0
"""Quarter notes a minute. A beat is written as the 8th or the quarter whose tempo is nearer to this."""


class Accents(NamedTuple):
    """The onsets of one take's first reading."""

    ticks: np.ndarray
    """[E], rising."""
    strength: np.ndarray
    """[E, 3]: how loud its loudest note is, how low its lowest and how long its longest, in standard deviations."""
    tick_s: float
    """The median seconds for a tick."""

    @classmethod
    def of(cls, take: PianoTake, onset: np.ndarray, onset_ticks: np.ndarray) -> "Accents":
        """From each press's `onset` [N], or -1 for an ornament's, and the score times `onset_ticks` [T + 1]."""
        main = np.flatnonzero(onset[: len(take.notes)] >= 0)
        ticks, first_press, of_press = np.unique(onset_ticks[onset[main]], return_index=True, return_inverse=True)
        presses = take.presses
        by_press = np.c_[presses.velocity, -presses.pitch, presses.release_s - presses.onset_s][main]

        strength = np.full((len(ticks), 3), -np.inf)
        np.maximum.at(strength, of_press, by_press)
        strength = (strength - strength.mean(0)) / strength.std(0).clip(min=1e-3)

        onset_s = presses.onset_s.numpy()[main[first_press]]
        tick_s = np.median(np.diff(onset_s) / np.diff(ticks)) if len(ticks) > 1 else 0
        return cls(ticks, strength, float(tick_s))

    def correlations(self, lags: Iterable[float]) -> np.ndarray:
        """The mean product of the strengths of onsets each of `lags` ticks apart. One with no such partner adds 0."""
        sums = []
        for lag in lags:
            _, earlier, later = np.intersect1d(self.ticks + lag, self.ticks, assume_unique=True, return_indices=True)
            sums.append((self.strength[earlier] * self.strength[later]).sum())
        return np.array(sums) / self.strength.size


def with_odd_meters(takes: Sequence[PianoTake], press_onset: Tensor, ticks: Tensor) -> list[PianoTake]:
    """`takes`, of which each that has no metre and is clearly in five or seven is now told so.

    Args:
        press_onset: [B, N], the index of each press's onset in the first reading, or -1.
        ticks: [B, T + 1], the score times of those onsets.
    """
    told = []
    for take, onset, own_ticks in zip(takes, press_onset.cpu().numpy(), ticks.cpu().numpy(), strict=True):
        meter = _odd_meter(take, Accents.of(take, onset, own_ticks)) if take.has_open_meter else None
        told.append(take if meter is None else take.with_hints(meter=meter))
    return told


def with_odd_periods(bars: Barrings, takes: Sequence[PianoTake], press_onset: Tensor, ticks: Tensor) -> Barrings:
    """`bars` with a tempo for each take in an odd metre that is given none. The rest is as for `with_odd_meters`."""
    period_s = bars.period_s.clone()
    for piece, take in enumerate(takes):
        if take.meter is None or take.period_s(take.meter):
            continue
        pulse = Pulse.of(take.meter)
        if pulse in PULSES or pulse.beats == 1 or pulse.beats % 2 == 0:
            continue
        accents = Accents.of(take, press_onset[piece].cpu().numpy(), ticks[piece].cpu().numpy())
        correlations = accents.correlations(factor * pulse.bar_ticks for factor in _FACTORS)
        if correlations.max() >= _LEAST_CORRELATION:
            period_s[piece] = _FACTORS[_first_repeat(correlations)] * TICKS * accents.tick_s
    return bars._replace(period_s=period_s)


def _odd_meter(take: PianoTake, accents: Accents) -> Meter | None:
    """The metre of five or seven at whose bar the accents repeat far better than at any usual one, if there is one."""
    if len(accents.ticks) < _LEAST_BARS * min(_ODD_BEATS):
        return None
    values, counts = np.unique(np.diff(accents.ticks), return_counts=True)
    commonest = values[counts.argmax()]
    beat_ticks = commonest * np.array(_VALUES_IN_A_BEAT)
    odd = np.stack([accents.correlations(beats * beat_ticks) for beats in _ODD_BEATS])  # [odd beats, beat lengths]

    # The reading's own beats and bars are rivals too, or quintuplets would pass for bars of five.
    own_lags = [TICKS, *(pulse.bar_ticks for pulse in PULSES)]
    usual = accents.correlations([*(commonest * np.array(_USUAL_BARS)), *own_lags])
    if odd.max() < max(usual.max(), 0) + _LEAST_LEAD:
        return None

    row = odd.max(1).argmax()
    beat = beat_ticks[_first_repeat(odd[row])]
    if np.ptp(accents.ticks) < _LEAST_BARS * _ODD_BEATS[row] * beat:
        return None
    beat_q = beat * accents.tick_s * (take.hints.tempo or _USUAL_TEMPO) / 60
    return Meter(_ODD_BEATS[row], 8 if beat_q < 0.5**0.5 else 4)


def _first_repeat(correlations: np.ndarray) -> int:
    """The index of the first of these rising lags at which the accents repeat."""
    return int(np.argmax(correlations >= _SHARE_OF_BEST * correlations.max()))
