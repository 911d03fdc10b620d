"""One take's presses as written notes, once their onsets have places: their staves and lengths."""

from typing import NamedTuple

import numpy as np

from mtlm.music import Notes
from mtlm.music.pulse import VALUES, Pulse, nearest_places
from mtlm.networks.hands.network import SHARES, length_classes

_ROLLED_S, _HANDED_ON_S = 0.05, 0.02
_LENGTH_WEIGHTS = (1.0, 0.6, 0.6)
"""Of the three guesses at a length: the onsets that it passes, its share of the way to the next, and its value."""
_SHORT_S, _ONE_STEM, _ONE_TOUCH = 0.1, 0.4, 0.7
"""Keys are held alike if briefly, or within these logarithms: in a chord, and in the repeats of a figure."""
_FIGURE_WEIGHT = 1.0
_ODD_SHARE = -2.5
"""The log share of one length in the class of all unusual shares."""


class Beliefs(NamedTuple):
    """`NoteLogits` [N, ...] of one take on the host, with those among several classes as log probabilities."""

    lower: np.ndarray
    kind: np.ndarray
    marks: np.ndarray
    passed: np.ndarray
    share: np.ndarray
    length: np.ndarray


def staves(played: Notes, lower: np.ndarray, is_melody: bool) -> np.ndarray:
    """[N]: the staves that the source gives; one for a melody or one hand; or those of the logits `lower` [N]."""
    if played.staff is not None:
        return played.staff.numpy().clip(1, 2)
    staff = 1 + (lower > 0)
    if played.sound is not None:  # Each of several tracks stays on one staff.
        track = np.unique(played.sound, return_inverse=True)[1]
        if len(np.unique(whole := 1 + (np.bincount(track, np.tanh(lower / 2)) > 0)[track])) > 1:
            return whole
    return np.ones_like(staff) if is_melody or min((staff == 1).mean(), (staff == 2).mean()) < 0.02 else staff


def rolled(ticks: np.ndarray, onset_s: np.ndarray, pitch: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """[N]: whether each note of a staff is in a spread chord that rises note by note, or is heard as rolled."""
    chord, order = np.unique(ticks, return_inverse=True)[1], np.lexsort((pitch, ticks))
    first, last = np.full(chord.max() + 1, np.inf), np.full(chord.max() + 1, -np.inf)
    np.minimum.at(first, chord, onset_s)
    np.maximum.at(last, chord, onset_s)
    rises = (np.diff(chord[order]) == 0) & (np.diff(onset_s[order]) > _ROLLED_S / 2)
    steps = np.bincount(chord[order][1:], rises, len(first))
    plain = (steps >= 2) & (steps == np.bincount(chord) - 1)
    return ((last - first > _ROLLED_S) & (plain | (np.bincount(chord, logits) > 0)))[chord]


def written_lengths(
    ticks: np.ndarray, pitch: np.ndarray, held_s: np.ndarray, beliefs: Beliefs, pulse: Pulse
) -> np.ndarray:
    """The length [N] in ticks of the main notes of one staff, at `ticks` [N] and held for `held_s` [N]."""
    lengths = np.broadcast_to(np.array(VALUES[1:]), (len(ticks), len(VALUES) - 1))
    passed, share = length_classes(ticks, lengths)
    scores = _LENGTH_WEIGHTS[2] * beliefs.length[:, 1:]
    # A note that outlasts its staff's last onset is as one that ends before the next.
    later = (len(np.unique(ticks)) - 1 - np.unique(ticks, return_inverse=True)[1])[:, None]
    passed = np.where(passed < 0, 2 * later.clip(max=beliefs.passed.shape[1] // 2 - 1), passed)
    by_share = np.take_along_axis(beliefs.share, share, 1) + _ODD_SHARE * (share == len(SHARES))
    by_passed = np.take_along_axis(beliefs.passed, passed, 1)
    scores += (later > 0) * (_LENGTH_WEIGHTS[0] * by_passed + _LENGTH_WEIGHTS[1] * by_share)
    scores = _consistent(scores, ticks, held_s, pulse)
    scores[~nearest_places(ticks[:, None] + lengths, pulse)[1]] = -np.inf
    order, again = np.lexsort((ticks, pitch)), np.full(len(ticks), np.inf)
    again[order[:-1]] = np.where(
        (np.diff(pitch[order]) == 0) & (np.diff(ticks[order]) > 0), np.diff(ticks[order]), np.inf
    )
    return np.minimum(lengths[0, scores.argmax(1)], again)


def _consistent(scores: np.ndarray, ticks: np.ndarray, held_s: np.ndarray, pulse: Pulse) -> np.ndarray:
    """The `scores` [N, K] of lengths, shared by the notes of a chord that rise together and by those of one figure."""

    def means(group: np.ndarray) -> np.ndarray:
        sums = np.zeros((group.max() + 1, scores.shape[1]))
        np.add.at(sums, group, scores)
        return (sums / np.bincount(group)[:, None])[group]

    onsets, chord = np.unique(ticks, return_inverse=True)
    touch = np.log(np.maximum(held_s, _SHORT_S))
    traits = (
        ticks % pulse.beat_ticks,
        np.diff(onsets, append=-1)[chord],
        np.round(touch / _ONE_TOUCH),
        ticks // (8 * pulse.bar_ticks),
    )
    scores = scores + _FIGURE_WEIGHT * means(np.unique(traits, return_inverse=True, axis=1)[1].ravel())
    order = np.lexsort((touch, chord))
    return means(np.r_[0, (np.diff(chord[order]) > 0) | (np.diff(touch[order]) > _ONE_STEM)].cumsum()[order.argsort()])


def within_figures(lengths: np.ndarray, ticks: np.ndarray, onset_s: np.ndarray, held_s: np.ndarray) -> np.ndarray:
    """The `lengths` [N] of both staves' notes, with a run of single notes even where it passes between the hands."""
    onsets, first, chord, sizes = np.unique(ticks, return_index=True, return_inverse=True, return_counts=True)
    step, next_s = np.diff(onsets, append=np.inf), np.r_[onset_s[first][1:], np.inf]
    even = (sizes == 1) & np.r_[sizes[1:] == 1, False] & ((step == np.roll(step, 1)) | (step == np.roll(step, -1)))
    handed_on = even[chord] & (abs(onset_s + held_s - next_s[chord]) < _HANDED_ON_S)
    return np.where(handed_on, np.minimum(lengths, step[chord]), lengths)


def with_ending(lengths: np.ndarray, ticks: np.ndarray, reach: np.ndarray, pulse: Pulse) -> np.ndarray:
    """The `lengths` [N] of one staff's notes at `ticks` [N], whose sound would `reach` [N] these ticks in time.

    No onset ends the last chord. If it is held, it lasts to the beat at which it stops, and at most to the bar line.
    """
    last, beat, bar = ticks == ticks.max(), pulse.beat_ticks, pulse.bar_ticks
    end = min(np.round(np.median(reach[last]) / beat + 0.25) * beat, (ticks.max() // bar + 1) * bar)
    return (
        np.where(last, end - ticks, lengths) if end - ticks.max() > max(beat, np.median(lengths[last])) - 1 else lengths
    )
