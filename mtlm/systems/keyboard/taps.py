"""Beats that are known before a take is read: the user's, or those of a file that was played to its click."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.music import Beats, Meter, Transcription
from mtlm.music.pulse import METERS, Pulse, ticks_per_quarter

MOST_BEATS = 16
"""In a bar."""


class Taps(NamedTuple):
    """Known beats, as the N presses of a take meet them."""

    place: Tensor
    """[N]: each press's time in taps, from a downbeat if `barred`."""
    length_s: float
    """The usual time from one to the next."""
    barred: bool
    in_a_bar: float | None
    """How many the usual bar has."""
    length_q: float | None = None
    """Their written length, if it does not depend on the metre."""
    bars: tuple[tuple[float, float], ...] = ()
    """The tap at which each change in the length of the bar comes, with the new length in taps."""

    def meters(self) -> tuple[Meter, ...]:
        """Those whose bars have so many beats."""
        if self.in_a_bar is None or self.in_a_bar == 1:
            return METERS
        fitting = tuple(m for m in METERS if self.in_a_bar in (round(m.bar_q / m.beat_q), m.numerator))
        return fitting or (Meter(round(self.in_a_bar), 4),)

    def ticks(self, meter: Meter) -> float:
        """The ticks of one tap in `meter`."""
        if self.length_q is not None:
            return self.length_q * ticks_per_quarter(meter)
        return Pulse.of(meter).bar_ticks / (self.in_a_bar or round(meter.bar_q / meter.beat_q))

    def cycle(self, meter: Meter) -> float:
        """The ticks up to which they tell a place in the bar: a whole bar, if they are barred and all bars alike."""
        return Pulse.of(meter).bar_ticks if self.barred and not self.bars else self.ticks(meter)

    def anchor(self, ticks: np.ndarray, meter: Meter) -> np.ndarray:
        """`ticks` [N] of the presses, each moved by whole taps to where it was played, and counted as `place` is."""
        unit, bar = self.ticks(meter), Pulse.of(meter).bar_ticks
        anchored = ticks + unit * np.round(self.place.numpy() - ticks / unit)
        if self.barred:
            return anchored
        shifts, counts = np.unique((ticks - anchored).round(3) % bar, return_counts=True)
        anchored += shifts[counts.argmax()]
        return anchored - anchored.min() // bar * bar

    def meter_changes(self, meter: Meter) -> tuple[tuple[float, Meter], ...]:
        """`bars` in quarter notes, each with a metre like `meter`."""
        tap_q = self.ticks(meter) / ticks_per_quarter(meter)
        counts = ((tap, taps * tap_q * meter.denominator / 4) for tap, taps in self.bars)
        return tuple(
            (
                tap * tap_q,
                Meter(round(n), meter.denominator) if n % 1 == 0 else Meter(round(2 * n), 2 * meter.denominator),
            )
            for tap, n in counts
        )


def taps_of_beats(beats: Beats, onset_s: np.ndarray) -> Taps:
    """The user's beats. Before the first and after the last, the tempo goes on."""
    time_s = beats.time_s.cpu().double().numpy()
    if len(time_s) < 2 or not (np.diff(time_s) > 0).all():
        raise InputError("the beats must be two or more rising times")
    if time_s[0] > onset_s.max() or time_s[-1] < onset_s.min():
        raise InputError(f"the beats, from {time_s[0]:.1f} to {time_s[-1]:.1f} s, lie outside the notes")
    beat = np.searchsorted(time_s[1:-1], onset_s, "right")
    place = torch.from_numpy(beat + (onset_s - time_s[beat]) / np.diff(time_s)[beat])
    length_s = float(np.median(np.diff(time_s)))
    if beats.beat_in_bar is None or not len(downbeats := np.flatnonzero(beats.beat_in_bar.cpu().numpy() == 1)):
        return Taps(place, length_s, False, None)
    counts = np.diff(downbeats) if len(downbeats) > 1 else np.array([int(beats.beat_in_bar.max())])
    if counts.max() > MOST_BEATS:
        raise InputError(f"a bar may have up to {MOST_BEATS} beats, and the beats given have {counts.max()}")
    usual = int(np.bincount(counts).argmax())
    counts = np.r_[usual, counts, usual][: len(downbeats) + 1]
    bars = tuple((int(downbeats[n] - downbeats[0]), int(counts[n + 1])) for n in np.flatnonzero(np.diff(counts)))
    return Taps(place - int(downbeats[0]), length_s, True, usual, bars=bars)


def taps_of_file(given: Transcription) -> Taps:
    """The beats of a file whose notes have score times as they were played."""
    assert given.notes.score_onset_q is not None and given.tempo is not None
    meters = [meter for meter in (given.meter, *(meter for _, meter in given.meter_changes)) if meter]
    tap_q = max(step for step in (1, 0.5, 0.25, 0.125) if all(meter.bar_q % step == 0 for meter in meters))
    bars = tuple((q / tap_q, meter.bar_q / tap_q) for q, meter in given.meter_changes)
    return Taps(given.notes.score_onset_q / tap_q, 60 / given.tempo * tap_q, bool(meters), None, tap_q, bars)
