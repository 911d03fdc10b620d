"""Beats that are known before a take is decoded: the user's, or those of a MIDI file that was played to its click.

A *tap* is one known beat. Its written length may depend on the metre, so positions are kept in taps and converted to
ticks (`mtlm.music.pulse`) for each metre. Shapes: one take of N key presses.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.music import Beats, Meter, Transcription
from mtlm.music.pulse import METERS, Pulse, ticks_per_quarter
from mtlm.systems.corrections import covered_by, leaves_out_music

MOST_BEATS = 16
"""In a bar."""
_TAP_LENGTHS_Q = (1, 0.5, 0.25, 0.125)
"""In quarter notes. A file's tap is the longest of these that divides all its bars."""


class Taps(NamedTuple):
    """The known beats of a take, and where its presses fall among them."""

    place: Tensor
    """[N]: each press's time in taps, with a fraction; from a downbeat if `barred`. NaN where there are no taps."""
    length_s: float
    """The usual time from one tap to the next."""
    barred: bool
    """Whether the downbeats are known too."""
    in_a_bar: float | None
    """How many taps the usual bar has."""
    length_q: float | None = None
    """A tap's written length in quarter notes, if it does not depend on the metre."""
    bars: tuple[tuple[float, float], ...] = ()
    """The tap at which each change in the length of the bar comes, with the new length in taps."""
    downbeat_s: tuple[float, ...] = ()
    """The times of the downbeats, of taps that cover only a part of the take."""

    def meters(self) -> tuple[Meter, ...]:
        """The metres whose bars have `in_a_bar` beats, or as many of their denominator's notes."""
        if self.in_a_bar is None or self.in_a_bar == 1:
            return METERS
        fitting = tuple(meter for meter in METERS if self.in_a_bar in (_beats_in(meter), meter.numerator))
        return fitting or (Meter(round(self.in_a_bar), 4),)

    def ticks(self, meter: Meter) -> float:
        """The ticks of one tap in `meter`."""
        if self.length_q is not None:
            return self.length_q * ticks_per_quarter(meter)
        return Pulse.of(meter).bar_ticks / (self.in_a_bar or _beats_in(meter))

    def cycle(self, meter: Meter) -> float:
        """The ticks modulo which the taps fix a place in the bar: a bar if all bars are known and alike, else a tap."""
        return Pulse.of(meter).bar_ticks if self.barred and not self.bars else self.ticks(meter)

    def anchor(self, ticks: np.ndarray, meter: Meter, regular: np.ndarray) -> np.ndarray:
        """[N]: the presses' decoded score times `ticks` [N], each moved by whole taps to where it was played.

        The presses that are `regular` [N] come before any odd bar.
        """
        tap = self.ticks(meter)
        anchored = ticks + tap * np.round(self.place.numpy() - ticks / tap)
        if self.barred:
            return anchored

        # With no downbeats given, keep the decoded bar lines of most presses, and start in the first bar.
        bar = Pulse.of(meter).bar_ticks
        shifts, counts = np.unique((ticks - anchored)[regular].round(3) % bar, return_counts=True)
        anchored += shifts[counts.argmax()]
        return anchored - anchored.min() // bar * bar

    def meter_changes(self, meter: Meter) -> tuple[tuple[float, Meter], ...]:
        """`bars` as times in quarter notes and metres, with the denominator of `meter` or else twice that."""
        tap_q = self.ticks(meter) / ticks_per_quarter(meter)
        changes = []
        for first_tap, taps_in_bar in self.bars:
            numerator = taps_in_bar * tap_q * meter.denominator / 4
            factor = 1 if numerator % 1 == 0 else 2
            changes.append((first_tap * tap_q, Meter(round(factor * numerator), factor * meter.denominator)))
        return tuple(changes)


def check_beats(meter: Meter | None) -> None:
    """Refuse a metre with more than `MOST_BEATS` beats."""
    if meter is not None and Pulse.of(meter).beats > MOST_BEATS:
        raise InputError(f"a bar may have up to {MOST_BEATS} beats, and {meter} has more")


def _beats_in(meter: Meter) -> int:
    return round(meter.bar_q / meter.beat_q)


def taps_of_beats(beats: Beats, onset_s: np.ndarray) -> Taps:
    """Validate the user's `beats`, and locate the presses at `onset_s` [N] among them."""
    time_s = beats.time_s.cpu().double().numpy()
    gaps_s = np.diff(time_s)
    if len(time_s) < 2 or not (gaps_s > 0).all():
        raise InputError("the beats must be two or more rising times")
    if time_s[0] > onset_s.max() or time_s[-1] < onset_s.min():
        raise InputError(f"the beats, from {time_s[0]:.1f} to {time_s[-1]:.1f} s, lie outside the notes")

    # Interpolate linearly. Before the first beat and after the last, the nearest tempo goes on.
    beat = np.searchsorted(time_s[1:-1], onset_s, "right")  # [N]
    place = torch.from_numpy(beat + (onset_s - time_s[beat]) / gaps_s[beat])
    length_s = float(np.median(gaps_s))

    if beats.beat_in_bar is None or not (beats.beat_in_bar == 1).any():
        return Taps(place, length_s, barred=False, in_a_bar=None)

    downbeats = np.flatnonzero(beats.beat_in_bar.cpu().numpy() == 1)
    bar_lengths = np.diff(downbeats) if len(downbeats) > 1 else np.array([int(beats.beat_in_bar.max())])
    if bar_lengths.max() > MOST_BEATS:
        raise InputError(f"a bar may have up to {MOST_BEATS} beats, and the beats given have {bar_lengths.max()}")
    usual = int(np.bincount(bar_lengths).argmax())

    # The bars before the first downbeat and after the last have the usual length. Downbeat n starts bar n + 1.
    bar_lengths = np.r_[usual, bar_lengths, usual][: len(downbeats) + 1]
    changes = np.flatnonzero(np.diff(bar_lengths))
    bars = tuple((int(downbeats[n] - downbeats[0]), int(bar_lengths[n + 1])) for n in changes)
    return Taps(place - int(downbeats[0]), length_s, barred=True, in_a_bar=usual, bars=bars)


def taps_of_some_beats(beats: Beats, onset_s: np.ndarray) -> Taps | None:
    """The taps of `beats` that leave out stretches of the presses at `onset_s` [N]; None if they leave out none."""
    unlabelled = taps_of_beats(Beats(beats.time_s), onset_s)
    time_s = beats.time_s.cpu().double().numpy()
    is_covered = covered_by(time_s, onset_s)
    if not leaves_out_music(time_s, onset_s):
        return None
    taps = unlabelled._replace(place=unlabelled.place.where(torch.from_numpy(is_covered), torch.nan))
    if beats.beat_in_bar is None:
        return taps

    # The usual bar is that of the whole bars among the beats.
    downbeats = np.flatnonzero(beats.beat_in_bar.cpu().numpy() == 1)
    gaps_so_far = np.r_[0, (~covered_by(time_s, (time_s[1:] + time_s[:-1]) / 2)).cumsum()]  # at each beat
    bar_lengths = np.diff(downbeats)[np.diff(gaps_so_far[downbeats]) == 0]
    usual = int(np.bincount(bar_lengths).argmax()) if len(bar_lengths) else None
    if usual is not None and usual > MOST_BEATS:
        raise InputError(f"a bar may have up to {MOST_BEATS} beats, and the beats given have {usual}")
    return taps._replace(in_a_bar=usual, downbeat_s=tuple(time_s[downbeats].tolist()))


def taps_of_file(given: Transcription) -> Taps:
    """The beats of a MIDI file whose notes follow its own tempo map, and so have score times as they were played."""
    assert given.notes.score_onset_q is not None and given.tempo is not None
    meters = [given.meter] if given.meter else []
    meters += [meter for _, meter in given.meter_changes]
    tap_q = max(length for length in _TAP_LENGTHS_Q if all(meter.bar_q % length == 0 for meter in meters))

    return Taps(
        place=given.notes.score_onset_q / tap_q,
        length_s=60 / given.tempo * tap_q,
        barred=bool(meters),
        in_a_bar=None,
        length_q=tap_q,
        bars=tuple((start_q / tap_q, meter.bar_q / tap_q) for start_q, meter in given.meter_changes),
    )
