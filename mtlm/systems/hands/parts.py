"""Decide the staff, the written length and the arpeggio signs of notes whose score onsets are already decoded.

All of it is numpy on one take. Shapes: N notes, C chords (distinct score onsets), K candidate lengths. `ticks` [N] are
the notes' score onsets from a bar line, `onset_s` their played times, and `held_s` how long their keys were down.
"""

from typing import NamedTuple

import numpy as np

from mtlm.music import Notes
from mtlm.music.pulse import TICKS, VALUES, Pulse, nearest_places
from mtlm.networks.hands.network import SHARES, length_classes

LENGTHS = np.array(VALUES[1:])
"""The K candidates, in ticks."""

# These were set by hand, where no other source is given.
_LEAST_STAFF_SHARE = 0.02
"""If either staff has a smaller share of the notes, the take is for one hand."""
_ROLLED_S = 0.05
"""A rolled chord takes longer than this to strike."""

LENGTH_WEIGHTS = (0.38, 0.06, -0.13, 0.27, -0.32)
"""Of `length_features`. Fitted on whole concert performances by experiments/training/fit_lengths.py."""
_NEXT_IN_VOICE = 2
"""The semitones within which a later note is likely to go on with the same voice."""
_MOST_LOG_EXCESS = 2.0
"""A cap on log(a written length / the time for which the note sounds)."""
_TRILL_SHARE = 0.7
_CUT_TRILL_COST = 20.0
"""The score that a length loses if it is under that share of the note's trill."""

_SHORTEST_HOLD_S = 0.1
"""Keys that are held for less than this all count as held alike."""
_CHORD_HOLD_GAP = 0.4
"""A larger gap in log(held time) gives the notes of one chord separate lengths."""
_FIGURE_HOLD_STEP = 0.7
"""The step to which log(held time) is rounded when the repeats of a figure are compared."""
_FIGURE_BARS = 8
"""Those repeats are sought within blocks of so many bars."""
_FIGURE_WEIGHT = 1.0
"""The factor on their mean score, beside a note's own."""

_HAND_OVER_S = 0.02
"""A key that rises this near the next onset hands the line on to it."""
_SILENT_S = 0.3
"""A note is not written past an onset of its staff that comes this long after its sound has stopped. On the 81
performances of docs/results.md, less cuts notes that the scores hold."""
_EARLY_RELEASE = 0.25
"""How early the last chord is let go, in beats."""
_LEAST_HELD_SHARE = 0.5
"""A note of the last chord ends with the longest if it sounds for this share of that one's time."""


class NotePredictions(NamedTuple):
    """One take's `NoteLogits` [N, ...] on the host. `lower` and `marks` are logits, the others log probabilities."""

    lower: np.ndarray
    """That the note is on the lower staff."""
    kind: np.ndarray
    """A main note, a grace note, or a later note of a trill."""
    marks: np.ndarray
    """For each of a trill, a mordent, a turn and a roll."""
    passed: np.ndarray
    """Its length as twice the onsets of its staff that it lasts past, plus 1 if it ends on the next."""
    share: np.ndarray
    """Its length over the time to the next onset of its staff, among `SHARES` and one class for the rest."""
    length: np.ndarray
    """Its length among `VALUES`."""


class StaffNotes(NamedTuple):
    """The main notes [N] of one staff."""

    ticks: np.ndarray
    pitch: np.ndarray
    held_s: np.ndarray
    sound_ends: np.ndarray
    """The score time in ticks at which each stops sounding."""
    trilled: np.ndarray
    """The ticks from each to the last press of its trill, mordent or turn; or 0."""


def staves(played: Notes, lower: np.ndarray, is_melody: bool) -> np.ndarray:
    """[N]: each note's staff, 1 or 2: as the source gives it, or else by the logits `lower` [N]."""
    if played.staff is not None:
        return played.staff.numpy().clip(1, 2)

    # Each of several tracks stays on one staff, by the vote of its notes: tanh(logit / 2) = P(lower) - P(upper).
    if played.sound is not None:
        _, track = np.unique(played.sound, return_inverse=True)
        votes = np.bincount(track, np.tanh(lower / 2))
        by_track = 1 + (votes > 0)[track]
        if len(np.unique(by_track)) > 1:
            return by_track

    staff = 1 + (lower > 0)
    is_one_hand = min((staff == 1).mean(), (staff == 2).mean()) < _LEAST_STAFF_SHARE
    return np.ones_like(staff) if is_melody or is_one_hand else staff


def rolled(ticks: np.ndarray, onset_s: np.ndarray, pitch: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """[N]: whether each note of one staff is in a rolled chord. `logits` [N] are the network's for that."""
    onsets, chord = np.unique(ticks, return_inverse=True)
    first_s = np.full(len(onsets), np.inf)
    last_s = np.full(len(onsets), -np.inf)
    np.minimum.at(first_s, chord, onset_s)
    np.maximum.at(last_s, chord, onset_s)
    is_spread = last_s - first_s > _ROLLED_S  # [C]

    # A chord of three or more whose notes come one by one from the bottom needs no word from the network.
    order = np.lexsort((pitch, ticks))
    follows_lower = (np.diff(chord[order]) == 0) & (np.diff(onset_s[order]) > _ROLLED_S / 2)  # [N - 1]
    rising_steps = np.bincount(chord[order][1:], follows_lower, len(onsets))  # [C]
    is_rising = (rising_steps >= 2) & (rising_steps == np.bincount(chord) - 1)

    is_predicted = np.bincount(chord, logits) > 0
    return (is_spread & (is_rising | is_predicted))[chord]


def written_lengths(notes: StaffNotes, predictions: NotePredictions, pulse: Pulse) -> np.ndarray:
    """[N]: the best-scoring length in ticks of each main note of one staff."""
    scores = length_features(notes, predictions) @ LENGTH_WEIGHTS  # [N, K]
    scores = pool_similar_notes(scores, notes.ticks, notes.held_s, pulse)

    # A note ends on the grid, and no later than its key is struck again.
    _, ends_on_grid = nearest_places(notes.ticks[:, None] + LENGTHS, pulse)
    scores[~ends_on_grid] = -np.inf

    # It lasts for most of its trill, which the network sees only as many short notes.
    scores -= _CUT_TRILL_COST * (_TRILL_SHARE * notes.trilled[:, None] > LENGTHS)
    return np.minimum(LENGTHS[scores.argmax(1)], ticks_to_same_key(notes.ticks, notes.pitch))


def length_features(notes: StaffNotes, predictions: NotePredictions) -> np.ndarray:
    """[N, K, 5]: what speaks for each of `LENGTHS`. The network knows neither the decoded onsets nor the staves."""
    ticks = notes.ticks
    passed, share = length_classes(ticks, LENGTHS[None])  # each [N, K]
    onsets, chord = np.unique(ticks, return_inverse=True)
    later_onsets = (len(onsets) - 1 - chord)[:, None]  # [N, 1]

    # A note that outlasts its staff's last onset (class -1) passes all the later ones, and ends on none.
    most_passed = predictions.passed.shape[1] // 2 - 1
    passed = np.where(passed < 0, 2 * later_onsets.clip(max=most_passed), passed)
    log_passed = np.take_along_axis(predictions.passed, passed, 1)
    is_odd_share = share == len(SHARES)

    # A voice mostly goes on by a step, at the time at which its note ends.
    keys = 128 * ticks + notes.pitch
    near_keys = np.add.outer(keys, np.arange(-_NEXT_IN_VOICE, _NEXT_IN_VOICE + 1))
    hands_on = np.isin(keys[:, None] + 128 * LENGTHS, near_keys)

    sounding = (notes.sound_ends - ticks).clip(min=1)[:, None]
    log_excess = np.log(LENGTHS / sounding).clip(0, _MOST_LOG_EXCESS)

    # The last chord has no next onset to be measured against.
    has_next = later_onsets > 0
    return np.stack(
        [predictions.length[:, 1:], has_next * log_passed, has_next * is_odd_share, hands_on, log_excess], -1
    )


def ticks_at(time_s: np.ndarray, ticks: np.ndarray, onset_s: np.ndarray, last_period_s: float) -> np.ndarray:
    """The score time at each of `time_s`, between the notes [N] of both staves, or after them at the last tempo."""
    onsets, chord = np.unique(ticks, return_inverse=True)
    struck_s = np.maximum.accumulate(np.bincount(chord, onset_s) / np.bincount(chord))  # [C]
    beyond = (time_s - struck_s[-1]).clip(min=0) / last_period_s * TICKS
    return np.interp(time_s, struck_s, onsets) + beyond


def pool_similar_notes(scores: np.ndarray, ticks: np.ndarray, held_s: np.ndarray, pulse: Pulse) -> np.ndarray:
    """Average `scores` [N, K] over the repeats of a figure, and then over the notes of a chord that end together."""
    onsets, chord = np.unique(ticks, return_inverse=True)
    log_held = np.log(np.maximum(held_s, _SHORTEST_HOLD_S))

    # Two notes are the same note of a repeated figure if all these agree.
    traits = (
        ticks % pulse.beat_ticks,
        np.diff(onsets, append=-1)[chord],
        np.round(log_held / _FIGURE_HOLD_STEP),
        ticks // (_FIGURE_BARS * pulse.bar_ticks),
    )
    _, figure = np.unique(traits, return_inverse=True, axis=1)
    scores = scores + _FIGURE_WEIGHT * group_means(scores, figure.ravel())

    order = np.lexsort((log_held, chord))
    starts_group = (np.diff(chord[order]) > 0) | (np.diff(log_held[order]) > _CHORD_HOLD_GAP)
    group = np.r_[0, starts_group].cumsum()[order.argsort()]
    return group_means(scores, group)


def group_means(scores: np.ndarray, group: np.ndarray) -> np.ndarray:
    """[N, K]: each row of `scores` [N, K] replaced by the mean of the rows in its `group` [N]."""
    sums = np.zeros((group.max() + 1, scores.shape[1]))
    np.add.at(sums, group, scores)
    return (sums / np.bincount(group).clip(min=1)[:, None])[group]


def ticks_to_same_key(ticks: np.ndarray, pitch: np.ndarray) -> np.ndarray:
    """[N]: the ticks from each note to the next of its pitch, or inf."""
    order = np.lexsort((ticks, pitch))
    gaps = np.diff(ticks[order])
    is_repeated = (np.diff(pitch[order]) == 0) & (gaps > 0)

    to_next = np.full(len(ticks), np.inf)
    to_next[order[:-1]] = np.where(is_repeated, gaps, np.inf)
    return to_next


def shorten_in_runs(lengths: np.ndarray, ticks: np.ndarray, onset_s: np.ndarray, held_s: np.ndarray) -> np.ndarray:
    """Cut `lengths` [N] of both staves to the step of an even run of single notes, which may pass between the hands."""
    onsets, first_note, chord, sizes = np.unique(ticks, return_index=True, return_inverse=True, return_counts=True)
    step = np.diff(onsets, append=np.inf)  # [C], the ticks to the next onset
    next_s = np.r_[onset_s[first_note][1:], np.inf]  # [C]

    single_to_single = (sizes == 1) & np.r_[sizes[1:] == 1, False]
    is_even = (step == np.roll(step, 1)) | (step == np.roll(step, -1))
    ends_at_next = abs(onset_s + held_s - next_s[chord]) < _HAND_OVER_S  # [N]
    in_run = (single_to_single & is_even)[chord] & ends_at_next
    return np.where(in_run, np.minimum(lengths, step[chord]), lengths)


def cut_at_silence(lengths: np.ndarray, ticks: np.ndarray, onset_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
    """One staff's `lengths` [N], with none going past an onset that comes well after its sound stops at `end_s` [N]."""
    onsets, first_note, chord = np.unique(ticks, return_index=True, return_inverse=True)
    struck_s = np.maximum.accumulate(onset_s[first_note])  # [C]
    after_silence = np.maximum(np.searchsorted(struck_s, end_s + _SILENT_S), chord + 1)
    return np.minimum(lengths, np.r_[onsets, np.inf][after_silence] - ticks)


def extend_last_chord(lengths: np.ndarray, ticks: np.ndarray, sound_ends: np.ndarray, pulse: Pulse) -> np.ndarray:
    """One staff's `lengths` [N], with a held last chord lasting to the beat at which it stops, within its bar.

    `sound_ends` [N] is the score time in ticks at which each note stops sounding.
    """
    beat = pulse.beat_ticks
    last_onset = ticks.max()
    is_last = ticks == last_onset

    end_beat = np.round(np.median(sound_ends[is_last]) / beat + _EARLY_RELEASE) * beat
    next_bar_line = (last_onset // pulse.bar_ticks + 1) * pulse.bar_ticks
    end = min(end_beat, next_bar_line)

    # It is held if that is at least a beat, and no shorter than it was predicted.
    is_held = end - last_onset > max(beat, np.median(lengths[is_last])) - 1
    return np.where(is_last, end - ticks, lengths) if is_held else lengths


def level_last_chord(lengths: np.ndarray, ticks: np.ndarray, sound_ends: np.ndarray) -> np.ndarray:
    """`lengths` [N] of both staves, with one for the notes of the last chord, but for those that stop far sooner."""
    sounding = np.where(ticks == ticks.max(), sound_ends - ticks, -1)
    is_held = sounding >= _LEAST_HELD_SHARE * max(sounding.max(), 0)
    return np.where(is_held, lengths.max(initial=0, where=is_held), lengths)


def end_together(lengths: np.ndarray, ticks: np.ndarray, end_s: np.ndarray) -> np.ndarray:
    """`lengths` [N] of both staves, in which notes that are held into the last chord, and stop with it, end too."""
    is_last = ticks == ticks.max()
    stops_with_it = abs(end_s - end_s[is_last].max()) < _SILENT_S
    is_held_over = stops_with_it & (ticks + lengths > ticks.max())
    end = (ticks + lengths)[is_last & stops_with_it].max()
    return np.where(is_held_over, end - ticks, lengths)
