"""Whether the notes of a MIDI file follow its own beats, and the score times and metres that it then gives them.

`fit_of` judges the onsets, and `score_times` gives the written onsets and lengths. Both take `is_score`:

- A take may be anything. A false grid would overrule the transcriber, so it needs evidence that chance cannot give.
- A score, given for training, is said to be quantised. It is rounded to a fixed grid, and every note gets a length.

Shapes: N notes. Names that end in `_q` are in quarter notes from tick 0, and those in `_s` in seconds.
"""

from enum import Enum

import numpy as np
import torch

from mtlm.errors import InputError
from mtlm.io.bars import COMMON_TIME
from mtlm.io.midi.events import DEFAULT_TEMPO_US, MidiSong
from mtlm.music import Meter


class Fit(Enum):
    """How the onsets of a file lie on its beats."""

    FREE = "free"
    CLICK = "played to them"
    EXACT = "quantised"


# All the thresholds in this module were set by hand.
_SCORE_GRIDS = {Fit.EXACT: (24, 0.005, 0.8), Fit.CLICK: (4, 0.045, 0.5)}
"""For a score: the steps in a quarter note, a tolerance in quarter notes, and the share of onsets that must meet it."""

_DIVISIONS = (16, 24, 10, 7)
"""The steps in a quarter note of a quantised take: 64ths, their triplets, quintuplets and septuplets."""
_MIN_EXACT_SHARE = 0.97  # of the onsets, on one of `_DIVISIONS`
_MIN_USUAL_SHARE = 0.45  # of the onsets, on 16ths or triplets; and of the intervals, among `_USUAL_VALUES_Q`
_USUAL_VALUES_Q = np.array([1 / 8, 1 / 6, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 1, 2, 4])
_MIN_LONG_SHARE = 0.6  # of the long notes, on 8ths
_EXACT_TOLERANCE_Q = 0.01
_CLICK_TOLERANCE_Q = 0.08

# Fewer onsets than these may fit a grid by chance.
_MIN_EXACT_ONSETS = 3
_MIN_EXACT_ONSETS_AT_DEFAULTS = 6
_MIN_CLICKED_CHORDS = 16

_CLICK_DIVISIONS = (2, 3, 4, 6)  # steps in a quarter note
_CHORD_S = 0.04  # Onsets that follow within this are one chord.
_MAX_LAG_S = 0.045  # of a player behind the click, or ahead of it
_SECTION_CHORDS = 48

# How early a note may be released, as a share of the time for which it was held (take) or is written (score).
_TAKE_EARLY_RELEASE = 0.26
_SCORE_EARLY_RELEASE = 0.12

_HELD_TEMPO_Q = 6
"""A tempo that holds for fewer quarter notes is a step of a ritardando, or a pause, and starts no section."""


def stated_meters(song: MidiSong) -> tuple[list[tuple[float, Meter]], float]:
    """The file's changes of metre in score time, and the quarter notes from score time 0 to its tick 0."""
    changes: list[tuple[float, Meter]] = []
    for tick, signature in sorted(song.meters.items()):
        meter = Meter(*signature)
        if not changes or meter != changes[-1][1]:
            changes.append((tick / song.ticks_per_quarter, meter))

    if len(changes) > 1:
        # Notation programs write a pick-up as a bar with a short metre of its own.
        _, first = changes[0]
        second_q, second = changes[1]
        if second_q == first.bar_q < second.bar_q:
            lead_q = second.bar_q - second_q
            return [(time_q + lead_q, meter) for time_q, meter in changes[1:]], lead_q
    return changes, 0.0


def usable_meters(song: MidiSong) -> tuple[list[tuple[float, Meter]], float]:
    """`stated_meters`, with MIDI's 4/4 before a late first one.

    There are none if one of them cannot be written, or if every bar has one beat, as beat trackers write "unknown".
    """
    try:
        meters, lead_q = stated_meters(song)
    except InputError:
        return [], 0.0
    if all(meter.numerator == 1 for _, meter in meters):
        return [], 0.0
    if meters and not lead_q:
        first_q, first = meters[0]
        if first_q % first.bar_q:
            meters = [(0.0, COMMON_TIME), *meters]
    return meters, lead_q


def stated_sections(song: MidiSong, first_q: float, last_q: float) -> list[tuple[float, float]]:
    """The start and the tempo of each section of the music between two times, the first from time 0.

    There are none if the file keeps one tempo, or if its tempo is mostly on the move, as a beat tracker's is.
    """
    changes: list[tuple[float, float]] = []
    for time_q, tempo in song.tempo_map.tempos.items():
        if not changes or round(tempo) != round(changes[-1][1]):
            changes.append((time_q, round(tempo, 2)))
    edges_q = np.clip([*(time_q for time_q, _ in changes), last_q], first_q, last_q)

    sections: list[tuple[float, float]] = []
    held_q = 0.0
    for (time_q, tempo), length_q in zip(changes, np.diff(edges_q), strict=True):
        if length_q < _HELD_TEMPO_Q:
            continue
        held_q += length_q
        if not sections or round(tempo) != round(sections[-1][1]):
            sections.append((round(4 * time_q) / 4 if sections else 0.0, tempo))
    return sections if len(sections) > 1 and 2 * held_q > last_q - first_q else []


def fit_of(song: MidiSong, start_q: np.ndarray, stop_q: np.ndarray, *, is_score: bool) -> Fit:
    """Judge the notes that are held from `start_q` [N] to `stop_q` [N]. A take's must be in order of onset."""
    if is_score:
        for fit, (steps, tolerance_q, share) in _SCORE_GRIDS.items():
            if _is_near(start_q, steps, tolerance_q).mean() >= share:
                return fit
        return Fit.FREE

    # Every recorder writes 120 and 4/4, or nothing. Such a file must also have a plausible rhythm at that tempo.
    meters, _ = usable_meters(song)
    has_defaults = set(song.tempos.values()) == {DEFAULT_TEMPO_US} and all(meter == COMMON_TIME for _, meter in meters)
    held_q = stop_q - start_q

    places_q, is_exact = _snapped(song, np.unique(start_q))
    # On a coarse clock every time is near some place, but few are 16ths or triplets.
    is_usual = is_exact & _is_on_twelfth(places_q)
    has_enough = len(places_q) >= (_MIN_EXACT_ONSETS_AT_DEFAULTS if has_defaults else _MIN_EXACT_ONSETS)
    if has_enough and is_exact.mean() >= _MIN_EXACT_SHARE and is_usual.mean() >= _MIN_USUAL_SHARE:
        if not has_defaults or _is_plausible(np.unique(places_q), start_q, held_q, _EXACT_TOLERANCE_Q):
            return Fit.EXACT
        return Fit.FREE

    chords_q, chords_s = _chord_times(song, start_q)
    if len(chords_q) < _MIN_CLICKED_CHORDS:
        return Fit.FREE
    quarter_s = np.ptp(chords_s) / np.ptp(chords_q)
    for steps in _CLICK_DIVISIONS:
        lag_q = _steady_lag(chords_q, steps)
        if lag_q is None or abs(lag_q) * quarter_s >= _MAX_LAG_S:
            continue
        if not has_defaults or _is_plausible(chords_q - lag_q, start_q - lag_q, held_q, _CLICK_TOLERANCE_Q):
            return Fit.CLICK
    return Fit.FREE


def score_times(
    song: MidiSong, fit: Fit, start_q: np.ndarray, stop_q: np.ndarray, *, is_score: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The written onsets [N] and lengths [N] of notes in order of onset, in a file whose `fit` is not `FREE`.

    A take keeps its onsets if it was played to a click, and has no lengths if its keys were released by hand.
    """
    if is_score:
        steps = _SCORE_GRIDS[fit][0]
        onset_q = _rounded(start_q, steps)
        return onset_q, _score_lengths(onset_q, stop_q, steps, keep_exact=fit is Fit.EXACT)
    if fit is Fit.CLICK:
        return start_q, None
    onset_q, _ = _snapped(song, start_q)
    return onset_q, _take_lengths(song, onset_q, stop_q)


def _rounded(times_q: np.ndarray, steps: int) -> np.ndarray:
    """Each time at the nearest place on a grid of `steps` to a quarter note."""
    return np.round(times_q * steps) / steps


def _rounded_up(times_q: np.ndarray, steps: int) -> np.ndarray:
    return np.ceil(times_q * steps) / steps


def _is_near(times_q: np.ndarray, steps: int, tolerance_q: float) -> np.ndarray:
    return abs(times_q - _rounded(times_q, steps)) < tolerance_q


def _is_on_twelfth(times_q: np.ndarray) -> np.ndarray:
    """Whether each time is exactly a sum of 16ths and triplets."""
    return abs(times_q * 12 - np.round(times_q * 12)) < 1e-6


def _next_onset(onset_q: np.ndarray, times_q: np.ndarray) -> np.ndarray:
    """For each time, the first of the rising `onset_q` that is not before it, or inf."""
    return np.r_[onset_q, np.inf][np.searchsorted(onset_q, times_q)]


def _snapped(song: MidiSong, times_q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time [N] at the nearest place on one of `_DIVISIONS`, and whether it lies within a tick of there."""
    candidates_q = np.stack([_rounded(times_q, steps) for steps in _DIVISIONS])  # [divisions, N]
    best = abs(candidates_q - times_q).argmin(0)
    nearest_q = np.take_along_axis(candidates_q, best[None], 0)[0]

    error_ticks = abs(nearest_q - times_q) * song.ticks_per_quarter
    tolerance_ticks = min(1, 0.004 * song.ticks_per_quarter + 0.4)  # less than a tick on a coarse clock
    return nearest_q, error_ticks < tolerance_ticks


def _chord_times(song: MidiSong, start_q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean onset of each group of notes that start together, in quarter notes and in seconds."""
    start_s = song.tempo_map.seconds(torch.from_numpy(start_q)).numpy()
    chord = np.r_[0, np.diff(start_s) > _CHORD_S].cumsum()  # [N]
    sizes = np.bincount(chord)
    return np.bincount(chord, start_q) / sizes, np.bincount(chord, start_s) / sizes


def _steady_lag(chords_q: np.ndarray, steps: int) -> float | None:
    """The quarter notes by which the chords lag a grid of `steps` to a quarter note, or None if they do not keep to it.

    The lag is the circular mean of their phases. A section's coherence is its mean of cos(phase - lag).
    """
    phasors = np.exp(2j * np.pi * steps * chords_q)
    lag = np.angle(phasors.sum())

    # A free player is in step with any grid for a few seconds, but not in every section of the take.
    sections = np.array_split(phasors, max(2, len(phasors) // _SECTION_CHORDS))
    coherence = [(section * np.exp(-1j * lag)).real.mean() for section in sections]
    chance = 1.4 / len(phasors) ** 0.5  # The coherence of n random phases falls as 1 / sqrt(n).
    in_step = np.mean(coherence) > 0.3 + chance and np.quantile(coherence, 0.1) > 0.25
    return lag / (2 * np.pi * steps) if in_step else None


def _is_plausible(chords_q: np.ndarray, start_q: np.ndarray, held_q: np.ndarray, tolerance_q: float) -> bool:
    """Whether the chords follow in usual note values, and the long notes start on 8ths: not so at another tempo."""
    intervals_q = np.diff(chords_q)
    is_usual = abs(intervals_q[:, None] - _USUAL_VALUES_Q).min(1) < tolerance_q

    # A note is long if it clearly exceeds the take's short intervals, or an 8th.
    long_q = min(1.6 * np.quantile(intervals_q, 0.4, method="lower"), 0.6)
    long_starts_q = np.r_[chords_q[:-1][intervals_q > long_q], start_q[held_q > long_q]]
    long_on_eighths = len(long_starts_q) < 3 or _is_near(long_starts_q, 2, tolerance_q).mean() >= _MIN_LONG_SHARE
    return bool(is_usual.mean() >= _MIN_USUAL_SHARE and long_on_eighths)


def _take_lengths(song: MidiSong, onset_q: np.ndarray, stop_q: np.ndarray) -> np.ndarray | None:
    """The written lengths [N] of a quantised take's notes, or None if they were released by hand.

    Programs release a note a little early, or on time. So it ends at the simplest time that soon follows `stop_q`.
    """
    held_q = stop_q - onset_q
    tick_q = 1 / song.ticks_per_quarter
    snapped_stop_q, stop_is_exact = _snapped(song, stop_q)

    # A program uses few different lengths, or releases on the grid.
    different_lengths = len(np.unique(np.round(held_q / tick_q / 3)))
    if different_lengths > max(8, len(held_q) / 4) and stop_is_exact.mean() < 0.8:
        return None

    # A file is legato if most notes stop just as another starts. Its releases are then taken as they are.
    is_legato = np.mean(abs(_next_onset(onset_q, stop_q - tick_q) - stop_q) < tick_q) > 0.5
    earliest_q = np.maximum(stop_q - tick_q, onset_q + 0.03)
    latest_q = stop_q + tick_q + (0 if is_legato else _TAKE_EARLY_RELEASE * held_q)

    # The candidate ends, the simplest first.
    following_q = _next_onset(onset_q, earliest_q)
    beat_q, eighth_q, sixteenth_q, triplet_q = (_rounded_up(earliest_q, steps) for steps in (1, 2, 4, 3))
    ends_q = [beat_q, following_q] if is_legato else [following_q.clip(max=beat_q), beat_q]
    ends_q += [eighth_q, sixteenth_q, triplet_q]

    fallback_q = np.maximum(snapped_stop_q, onset_q + 1 / 16) if is_legato else sixteenth_q
    end_q = np.select([end <= latest_q for end in ends_q], ends_q, np.minimum(fallback_q, following_q))
    return end_q - onset_q


def _score_lengths(onset_q: np.ndarray, stop_q: np.ndarray, steps: int, keep_exact: bool) -> np.ndarray:
    """The written lengths [N] of a score's notes, of one step or more: up to a near onset, or else to the next 16th.

    With `keep_exact`, a release that lies on a 16th or a triplet stays where it is.
    """
    earliest_q = stop_q - 0.5 / steps
    following_q = _next_onset(onset_q, np.maximum(earliest_q, onset_q + 0.01))
    end_q = np.minimum(following_q, _rounded_up(earliest_q, 4))

    interval_q = np.nan_to_num(following_q - onset_q, posinf=0)
    end_q = np.where(following_q - stop_q <= _SCORE_EARLY_RELEASE * interval_q, following_q, end_q)
    if keep_exact:
        end_q = np.where(_is_on_twelfth(stop_q), stop_q, end_q)
    return (end_q - onset_q).clip(min=1 / steps)
