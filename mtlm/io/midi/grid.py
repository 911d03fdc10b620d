"""Whether the notes of a MIDI file follow its own beats, and the bars and lengths that it then gives them."""

from enum import Enum

import numpy as np

from mtlm.errors import InputError
from mtlm.io.bars import COMMON_TIME
from mtlm.io.midi.events import MidiSong
from mtlm.music import Meter

_DIVISIONS = (16, 24, 10, 7)
"""Of a quarter note: 64ths, their triplets, quintuplets and septuplets."""
_LEAST_EXACT, _LEAST_CLICKED = 6, 16
"""Fewer onsets than these may fit a grid by chance."""
_CHORD_S, _MOST_LAG_S = 0.04, 0.045


class Fit(Enum):
    """How the onsets of a file lie on its beats."""

    FREE = "free"
    CLICK = "played to them"
    EXACT = "quantised"


def stated_meters(song: MidiSong) -> tuple[list[tuple[float, Meter]], float]:
    """The file's changes of metre in score time, and the quarter notes from score time 0 to its tick 0."""
    meters = [(tick / song.ticks_per_quarter, Meter(*meter)) for tick, meter in sorted(song.meters.items())]
    meters = [(q, meter) for n, (q, meter) in enumerate(meters) if n == 0 or meter != meters[n - 1][1]]
    if len(meters) > 1 and meters[1][0] == meters[0][1].bar_q < meters[1][1].bar_q:
        # Notation programs write a pick-up as a bar with a short metre of its own.
        lead = meters[1][1].bar_q - meters[1][0]
        return [(q + lead, meter) for q, meter in meters[1:]], lead
    return meters, 0.0


def usable_meters(song: MidiSong) -> tuple[list[tuple[float, Meter]], float]:
    """`stated_meters`, with MIDI's 4/4 before a late first one; or none if one of them cannot be written."""
    try:
        meters, lead = stated_meters(song)
    except InputError:
        return [], 0.0
    is_late = meters and not lead and meters[0][0] % meters[0][1].bar_q
    return [(0.0, COMMON_TIME), *meters] if is_late else meters, lead


def snapped(song: MidiSong, quarters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time at the nearest place that a score can have, and whether it lies within a tick of there."""
    places = np.stack([np.round(quarters * count) / count for count in _DIVISIONS])
    nearest = np.take_along_axis(places, abs(places - quarters).argmin(0)[None], 0)[0]
    return nearest, abs(nearest - quarters) * song.ticks_per_quarter < min(1, 0.004 * song.ticks_per_quarter + 0.4)


def fit_of(song: MidiSong, onset_q: np.ndarray, onset_s: np.ndarray, held_q: np.ndarray) -> Fit:
    """Judge the rising onsets [N], in quarter notes from tick 0 and in seconds, of notes that are held for `held_q`.

    Every recorder writes 120 and 4/4, or nothing. Such a file must also have its long notes where its beats are.
    """
    plain = set(song.tempos.values()) == {500_000} and all(meter == COMMON_TIME for _, meter in usable_meters(song)[0])
    distinct = np.unique(onset_q)
    places, exact = snapped(song, distinct)
    # On a coarse clock every time is near some place, but few are 16ths or triplets.
    usual = exact & (abs(places * 12 - np.round(places * 12)) < 1e-6)
    if len(distinct) >= (_LEAST_EXACT if plain else 3) and exact.mean() >= 0.97 and usual.mean() >= 0.45:
        return Fit.EXACT if not plain or _sounds_right(np.unique(places), onset_q, held_q, 0.01) else Fit.FREE
    chord = np.r_[0, np.diff(onset_s) > _CHORD_S].cumsum()
    strikes_q, strikes_s = (np.bincount(chord, times) / np.bincount(chord) for times in (onset_q, onset_s))
    if len(strikes_q) < _LEAST_CLICKED:
        return Fit.FREE
    quarter_s = np.ptp(strikes_s) / np.ptp(strikes_q)
    for count in (2, 3, 4, 6):
        turns = np.exp(2j * np.pi * count * strikes_q)
        lag = np.angle(turns.sum())
        # A free player is in step with any grid for a few seconds, but not in every part of the take.
        parts = [(part * np.exp(-1j * lag)).real.mean() for part in np.array_split(turns, max(2, len(turns) // 48))]
        in_step = np.mean(parts) > 0.3 + 1.4 / len(turns) ** 0.5 and np.quantile(parts, 0.1) > 0.25
        lag_q = lag / (2 * np.pi * count)
        if (
            in_step
            and abs(lag_q) * quarter_s < _MOST_LAG_S
            and (not plain or _sounds_right(strikes_q - lag_q, onset_q - lag_q, held_q, 0.08))
        ):
            return Fit.CLICK
    return Fit.FREE


def _sounds_right(chords_q: np.ndarray, onset_q: np.ndarray, held_q: np.ndarray, reach_q: float) -> bool:
    """Whether the chords follow in plain values, and the long notes start on 8ths: not so at another tempo."""
    values = np.diff(chords_q)
    long_q = min(1.6 * np.quantile(values, 0.4, method="lower"), 0.6)
    long = np.r_[chords_q[:-1][values > long_q], onset_q[held_q > long_q]]
    plain = np.array([1 / 8, 1 / 6, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 1, 2, 4])
    fitting = abs(values[:, None] - plain).min(1) < reach_q
    return bool(
        fitting.mean() >= 0.45 and (len(long) < 3 or np.mean(abs(long - np.round(2 * long) / 2) < reach_q) >= 0.6)
    )


def exact_lengths(song: MidiSong, onset: np.ndarray, stop: np.ndarray) -> np.ndarray | None:
    """The written lengths [N] of notes at the places `onset`, or None if fingers released them at `stop`.

    Programs release a note a little early, or not at all. So it ends at the plainest time that soon follows `stop`.
    """
    held, tick = stop - onset, 1 / song.ticks_per_quarter
    if len(np.unique(np.round(held / tick / 3))) > max(8, len(held) / 4) and snapped(song, stop)[1].mean() < 0.8:
        return None
    onsets = np.r_[np.unique(onset), np.inf]
    punctual = np.mean(abs(onsets[np.searchsorted(onsets, stop - tick)] - stop) < tick) > 0.5
    earliest, latest = np.maximum(stop - tick, onset + 0.03), stop + tick + (0 if punctual else 0.26 * held)
    beats, eighths, sixteenths, triplets = (np.ceil(earliest * count) / count for count in (1, 2, 4, 3))
    following = onsets[np.searchsorted(onsets, earliest)]
    ends = [beats, following] if punctual else [following.clip(max=beats), beats]
    ends += [eighths, sixteenths, triplets, np.maximum(snapped(song, stop)[0], onset + 1 / 16)]
    return (
        np.select(
            [end <= latest for end in ends[:-1]], ends[:-1], np.minimum(ends[-1] if punctual else sixteenths, following)
        )
        - onset
    )
