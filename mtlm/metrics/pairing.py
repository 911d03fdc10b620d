"""Which note of an estimated score is which note of the true one: by when they were played, or else by their pitches.

A pairing [N] holds, for each of the N true notes, the index of an estimated note or -1. Shapes: M estimated notes.
"""

from bisect import bisect_left
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mtlm.errors import InputError
from mtlm.music import Notes

_SAME_S = 0.05
"""The tolerance of a performed onset, as in mir_eval's note scores."""
_MAX_CELLS = 4_000_000_000
"""The most N times M that is aligned. The table takes a bit a cell, so 0.5 GB."""

# These numbers were set by hand.
_ONE_CLOCK = 0.9
"""Two scores have one clock if their seconds pair this share of the notes that their pitches pair."""
_ONE_PIECE = 0.5
"""An alignment of pitches overrules the seconds only if it pairs this share of the true notes."""
_REACH_ONSETS = 2
"""How many onsets beyond its paired neighbours a note that is written out of turn may lie."""


class Pairing(NamedTuple):
    partner: np.ndarray
    """[N]: the index of each true note's estimate, or -1."""
    by_time: bool


def pair_notes(estimate: Notes, reference: Notes) -> Pairing:
    """By performed onset if the two share a clock, and otherwise by pitch. Both need score times.

    A score that is read from MusicXML has the seconds of its tempo marks, which are not the performance's.
    """
    if not len(estimate) or not len(reference):
        return Pairing(np.full(len(reference), -1), False)
    if estimate.onset_s.isnan().any() or reference.onset_s.isnan().any():
        return Pairing(_by_pitch(estimate, reference), False)

    by_time = _by_time(estimate, reference)
    timed = (by_time >= 0).sum()
    if timed < _ONE_CLOCK * len(reference):
        by_pitch = _by_pitch(estimate, reference)
        aligned = (by_pitch >= 0).sum()
        if timed < _ONE_CLOCK * aligned and aligned >= _ONE_PIECE * len(reference):
            return Pairing(by_pitch, False)
    return Pairing(by_time, True)


def _by_time(estimate: Notes, reference: Notes) -> np.ndarray:
    """The nearest estimated note of the same pitch, within `_SAME_S`."""
    found_s = np.array(estimate.onset_s.tolist())
    true_s = np.array(reference.onset_s.tolist())

    # With the pitches laid end to end in time, one search finds the nearest note of the same pitch.
    spacing = 2 * max(abs(true_s).max(), abs(found_s).max()) + 1
    true_keys = true_s + spacing * reference.pitch.cpu().numpy()
    keys = found_s + spacing * estimate.pitch.cpu().numpy()
    order = keys.argsort(kind="stable")
    midpoints = (keys[order][1:] + keys[order][:-1]) / 2
    nearest = order[np.searchsorted(midpoints, true_keys)]
    return np.where(abs(keys[nearest] - true_keys) <= _SAME_S, nearest, -1)


def _by_pitch(estimate: Notes, reference: Notes) -> np.ndarray:
    """The longest common subsequence of the pitches in score order, and then the notes that are written out of turn.

    Only the order of the score times is used, so the pairing does not favour right note values.
    """
    found_order, found_onset = _in_score_order(estimate)
    true_order, _ = _in_score_order(reference)
    found_pitch = estimate.pitch.cpu().numpy()[found_order].tolist()
    true_pitch = reference.pitch.cpu().numpy()[true_order].tolist()
    partner = common_subsequence(true_pitch, found_pitch)
    _pair_out_of_turn(partner, true_pitch, found_pitch, found_onset)

    pairing = np.full(len(reference), -1)
    pairing[true_order] = np.where(partner >= 0, found_order[partner], -1)
    return pairing


def _in_score_order(notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """The indices by onset, with grace notes first and then by pitch; and, in that order, each note's onset from 0."""
    assert notes.score_onset_q is not None
    onset = np.unique(np.round(notes.score_onset_q.tolist(), 3), return_inverse=True)[1]
    is_main = np.ones(len(notes)) if notes.score_duration_q is None else (notes.score_duration_q > 0).cpu().numpy()
    order = np.lexsort((notes.pitch.cpu().numpy(), is_main, onset))
    return order, onset[order]


def common_subsequence(first: list[int], second: list[int]) -> np.ndarray:
    """For each item of `first` [N], its place in `second` [M] under a longest common subsequence, or -1.

    This is the bit-parallel recursion of Crochemore et al. (2001), run from the ends so that ties go to early places.
    """
    count = len(second)
    if len(first) * count > _MAX_CELLS:
        raise InputError(f"scores of {len(first):,} and {count:,} notes are too long to align; split them")
    places: dict[int, int] = defaultdict(int)  # Bit b is set where the b-th item from the end has this value.
    for bit, item in enumerate(reversed(second)):
        places[item] |= 1 << bit

    # Bit b of rows[i] is 0 if taking in the b-th item from the end lengthens the subsequence shared with first[i:].
    ones = (1 << count) - 1
    rows = [ones]
    for item in reversed(first):
        matches = rows[-1] & places[item]
        rows.append(((rows[-1] + matches) | (rows[-1] - matches)) & ones)
    rows.reverse()

    partner = np.full(len(first), -1)
    index = place = 0
    while index < len(first) and place < count:
        if first[index] == second[place]:
            partner[index] = place
            index += 1
            place += 1
        elif rows[index] >> (count - 1 - place) & 1:  # Nothing is lost by passing over this item of `second`.
            place += 1
        else:
            index += 1
    return partner


def _pair_out_of_turn(
    partner: np.ndarray, true_pitch: list[int], found_pitch: list[int], found_onset: np.ndarray
) -> None:
    """Give each true note that has no `partner` the free note of its pitch that is nearest to its neighbours' partners.

    A chord that one score breaks from the top down has its notes in another order than the other's.
    """
    paired = np.flatnonzero(partner >= 0)
    if not len(paired):
        return
    anchors = found_onset[partner[paired]]
    free: dict[int, list[int]] = defaultdict(list)  # by pitch, in order
    for place in np.setdiff1d(np.arange(len(found_pitch)), partner).tolist():
        free[found_pitch[place]].append(place)

    for index in np.flatnonzero(partner < 0).tolist():
        following = np.searchsorted(paired, index)
        earliest = anchors[max(following - 1, 0)]
        latest = anchors[min(following, len(paired) - 1)]
        middle = (earliest + latest) / 2

        own = free[true_pitch[index]]
        split = bisect_left(own, middle, key=lambda place: found_onset[place])
        nearest = min(own[max(split - 1, 0) : split + 1], key=lambda at: abs(found_onset[at] - middle), default=None)
        if nearest is not None and earliest - _REACH_ONSETS <= found_onset[nearest] <= latest + _REACH_ONSETS:
            partner[index] = nearest
            own.remove(nearest)
