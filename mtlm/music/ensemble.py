"""Staves and written lengths for the parts of an ensemble, by rules, where the piano's networks do not apply.

Shapes: the N notes of one part, in any order. Times are in quarter notes from a bar line. All numbers were set by hand.
"""

import numpy as np

_MIDDLE_C = 60
_TREBLE_LOWEST = 55
"""Notes fit a treble staff if all but the lowest twentieth of their pitches reach this."""
_BASS_HIGHEST = 64
"""They fit a bass staff if all but the highest twentieth stay within this."""
_HAND_SPAN = 12
"""In semitones."""
_LINE_SPAN = 36
"""A line with no chords stays on one staff, and changes its clef, if it spans no more semitones than this."""

_MOST_OVERLAP_Q = 0.25
"""A note may overlap the next of its line by this, and by no more than `_GAP_SHARE` of its own length."""
_GAP_SHARE = 0.3
_LONGEST_GAP_Q = 0.7
"""A gap before the next note is a breath, and no rest, up to that share of the time between them, and up to this."""
_BEAT_SHARE = 0.6
"""Before a rest, a note that is held for more of a beat ends on a beat."""
_EARLY_RELEASE = 0.2
"""How early a note is let go, as a share of the unit to which its end is rounded."""


def fits_one_staff(pitch: np.ndarray) -> bool:
    """Whether nearly all of `pitch` [N] lie in the treble, or nearly all in the bass."""
    ordered = np.sort(pitch)
    outliers = len(ordered) // 20
    return bool(ordered[outliers] >= _TREBLE_LOWEST or ordered[-1 - outliers] <= _BASS_HIGHEST)


def split_hands(chord: np.ndarray, pitch: np.ndarray) -> np.ndarray:
    """[N]: the staff, 1 or 2, of a keyboard's notes. Those that start together share their number in `chord` [N]."""
    staff = np.ones(len(pitch), int)
    order = np.lexsort((pitch, chord))
    chords = np.split(order, np.flatnonzero(np.diff(chord[order])) + 1)
    if fits_one_staff(pitch) or (len(chords) == len(pitch) and np.ptp(pitch) <= _LINE_SPAN):
        return staff

    for rows in chords:
        keys = pitch[rows]
        if keys[-1] - keys[0] <= _HAND_SPAN:
            staff[rows] = 1 + (keys.mean() < _MIDDLE_C)
            continue
        # The hands part at a wide gap near middle C.
        merit = np.diff(keys) - abs((keys[1:] + keys[:-1]) / 2 - _MIDDLE_C)
        staff[rows[: merit.argmax() + 1]] = 2
    return staff


def written_lengths(onset_q: np.ndarray, stop_q: np.ndarray, beat_q: float) -> np.ndarray:
    """[N]: the lengths of one staff's notes, which start at their written `onset_q` and are let go at `stop_q` [N]."""
    held_q = np.maximum(stop_q - onset_q, 0)

    # The first onset that comes at about the release or later.
    onsets_q = np.r_[np.unique(onset_q), np.inf]
    overlap_q = np.minimum(_MOST_OVERLAP_Q, _GAP_SHARE * held_q)
    following_q = onsets_q[np.searchsorted(onsets_q, onset_q + held_q - overlap_q + 1e-6)]
    value_q = following_q - onset_q

    # A note lasts until then if it is followed within a beat, or after a mere breath.
    gap_q = value_q - held_q
    is_joined = (value_q <= min(beat_q, 1) + 1e-6) | (gap_q <= np.minimum(_GAP_SHARE * value_q, _LONGEST_GAP_Q))

    # Any other ends on a beat or an 8th. A triplet ends with its beat.
    is_triplet = abs(8 * onset_q - np.round(8 * onset_q)) > 1e-3
    unit_q = np.where((held_q > _BEAT_SHARE * beat_q) | is_triplet, beat_q, 0.5)
    nearest = np.round((onset_q + held_q) / unit_q + _EARLY_RELEASE)
    earliest = np.floor(onset_q / unit_q + 1e-6) + 1
    rounded_q = np.maximum(nearest, earliest) * unit_q - onset_q
    return np.where(is_joined, value_q, np.minimum(rounded_q, value_q))


def hit_lengths(onset_q: np.ndarray, beat_q: float) -> np.ndarray:
    """[N]: a drum's hit has no length of its own, so it is written to the next hit, within its beat."""
    onsets_q = np.r_[np.unique(onset_q), np.inf]
    following_q = onsets_q[np.searchsorted(onsets_q, onset_q, "right")]
    next_beat_q = (np.floor(onset_q / beat_q + 1e-6) + 1) * beat_q
    return np.minimum(following_q, next_beat_q) - onset_q
