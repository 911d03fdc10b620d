"""Write the key presses that are no notes of their own as ornaments: grace notes, trills, mordents and turns.

A *main* press is a written note. A *shake* is a trill, mordent or turn: its later presses are absorbed into the main
note that starts it, their *owner*, which gets a mark. Any other press becomes a grace note of the next main note.

Shapes: one take of N presses, in numpy.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mtlm.music import UNPITCHED, Mark, Notes
from mtlm.music.keypress import GRACE, SHAKE

# Set by hand.
_SHAKE_GAP_S = 0.22
"""The longest wait from one press of a shake to the next."""
_SHAKE_LEAST_GAP_S = 0.02
"""A press that follows its owner sooner is struck together with it."""
_SHAKE_SEMITONES = 4
"""The furthest that a press of a shake lies from its owner."""
_SHAKE_LOOK_BACK = 12
"""The earlier presses among which an owner is sought."""
_GRACE_REACH_S = 0.6
"""A grace note leads to a main note of its own staff if one comes this soon."""
_SLACK_S = 0.01
"""That main note may even come this much before it."""
_CRUSH_LEAD_S = 0.02
"""A crushed note starts more than this before its main note."""
_CRUSH_OVERLAP_S = 0.06
"""It overlaps that note by less than this."""
_STEP_SEMITONES = 2
"""It is at most this far from that note."""
_MOST_IN_HAND = 6
"""One staff's chord of more notes, the crushed one included, is a cluster."""


def with_ornaments(played: Notes, main: np.ndarray, kind: np.ndarray, written: Notes) -> Notes:
    """The written notes with the marks of their shakes, and the grace notes, of length 0, among them.

    Args:
        played: all N presses; with `staff`, unless there is only one.
        main: [N], whether each is a written note.
        kind: [N, 3], the network's probabilities, or their logarithms, for `MAIN`, `GRACE` and `SHAKE`.
        written: `played[main]`, with a score's columns.
    """
    if played.marks is not None:
        own_marks = played.marks[torch.from_numpy(main)]
        written = replace(written, marks=own_marks if written.marks is None else written.marks | own_marks)
    if main.all():
        return written
    onset_s = played.onset_s.double().numpy()
    staff = 2 * _parts(played) + (1 if played.staff is None else played.staff.numpy())
    owner = _shake_owners(played, main, kind)
    marks, pitch = _shake_marks(played.pitch.numpy(), owner)

    # Each press takes its score time from the main note that it is, or leads to.
    index_in_written = main.cumsum()[_main_notes_of(onset_s, staff, main)] - 1  # [N]
    main_notes = written[torch.from_numpy(index_in_written)]
    assert main_notes.score_duration_q is not None
    if main_notes.marks is not None:
        marks |= main_notes.marks.numpy() * main

    notes = replace(
        played,
        offset_s=ends_with_shakes(played, main, kind),
        pitch=torch.from_numpy(pitch),
        score_onset_q=main_notes.score_onset_q,
        score_duration_q=main_notes.score_duration_q * torch.from_numpy(main),
        confidence=main_notes.confidence,
        marks=torch.from_numpy(marks),
    )
    return notes[torch.from_numpy(owner < 0)]


def crushed(played: Notes, chord: np.ndarray) -> np.ndarray:
    """[N]: whether a note only leads by step into another of its `chord` [N] (or -1), and so is a grace note."""
    onset_s = played.onset_s.numpy()
    offset_s = played.offset_s.numpy()
    pitch = played.pitch.numpy()

    # Compare each note with its upper neighbour in pitch, and then with its lower.
    part = _parts(played)
    order = np.lexsort((pitch, part, chord))
    is_crushed = np.zeros(len(chord), bool)
    for note, neighbour in ((order[:-1], order[1:]), (order[1:], order[:-1])):
        starts_before = onset_s[neighbour] - onset_s[note] > _CRUSH_LEAD_S
        gives_way = offset_s[note] < onset_s[neighbour] + _CRUSH_OVERLAP_S
        by_step = abs(pitch[note] - pitch[neighbour]) <= _STEP_SEMITONES
        is_together = (chord[note] == chord[neighbour]) & (part[note] == part[neighbour])
        is_crushed[note] |= starts_before & gives_way & by_step & is_together
    fits_hand = np.bincount(chord + 1)[chord + 1] <= _MOST_IN_HAND
    return is_crushed & fits_hand & (chord >= 0) & (pitch != UNPITCHED)


def restruck(played: Notes, chord: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """[N]: whether a press strikes a key of its `chord` [N] (or -1) again, and by `kind` [N, 3] rather ends a shake."""
    keys = np.c_[chord, _parts(played), played.pitch.numpy()]
    _, first_of_key = np.unique(keys, axis=0, return_index=True)
    is_again = ~np.isin(np.arange(len(chord)), first_of_key)
    return is_again & (chord >= 0) & (kind.argmax(1) == SHAKE)


def _parts(played: Notes) -> np.ndarray:
    """[N]: each press's part. An ornament stays within one."""
    return np.zeros(len(played), int) if played.part is None else played.part.numpy()


def ends_with_shakes(played: Notes, main: np.ndarray, kind: np.ndarray) -> Tensor:
    """[N]: each note's offset in seconds, which for the owner of a shake is that of the whole shake."""
    owner = _shake_owners(played, main, kind)
    is_absorbed = owner >= 0
    offset_s = played.offset_s.numpy().copy()
    np.maximum.at(offset_s, owner[is_absorbed], offset_s[is_absorbed])
    return torch.from_numpy(offset_s)


def last_of_shakes(played: Notes, main: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """[N]: for the owner of a shake the index of its last press, and for any other press its own."""
    owner = _shake_owners(played, main, kind)
    last = np.arange(len(owner))
    np.maximum.at(last, owner[owner >= 0], last[owner >= 0])
    return last


def _shake_owners(played: Notes, main: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """[N]: for each later press of a shake, the index of its owner; else -1."""
    onset_s = played.onset_s.double().numpy()
    pitch = played.pitch.numpy()
    part = _parts(played)
    order = np.argsort(onset_s, kind="stable")
    is_candidate = ~main & (kind[:, SHAKE] > kind[:, GRACE]) & (pitch != UNPITCHED)

    # Each candidate joins the latest main note or shake that is near it in time and in pitch.
    owner = np.full(len(pitch), -1)
    for position in np.flatnonzero(is_candidate[order]):
        note = order[position]
        for earlier in order[max(0, position - _SHAKE_LOOK_BACK) : position][::-1]:
            if onset_s[note] - onset_s[earlier] > _SHAKE_GAP_S:
                break
            root = earlier if main[earlier] else owner[earlier]
            if root < 0 or part[root] != part[note] or onset_s[note] - onset_s[root] < _SHAKE_LEAST_GAP_S:
                continue
            if abs(pitch[note] - pitch[root]) <= _SHAKE_SEMITONES:
                owner[note] = root
                break

    # A lone follower makes no shake.
    followers = np.bincount(owner + 1)[owner + 1]
    return np.where(followers > 1, owner, -1)


def _shake_marks(pitch: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[N] each: the `Mark` of each note for the presses that it owns, and its written pitch."""
    marks = np.zeros(len(pitch), int)
    written_pitch = pitch.copy()
    for note in np.unique(owner[owner >= 0]):
        steps = pitch[owner == note] - pitch[note]  # semitones from the owner
        if len(steps) == 2:
            marks[note] = Mark.UPPER_MORDENT if steps.sum() > 0 else Mark.MORDENT
        elif len(steps) <= 4 and steps.min() < 0 < steps.max():
            marks[note] = Mark.TURN
        else:
            # A trill may start on its upper note. It is written on the lower of its two most frequent pitches.
            marks[note] = Mark.TRILL
            distinct, counts = np.unique(np.r_[0, steps], return_counts=True)
            most_frequent = distinct[np.argsort(-counts, kind="stable")[:2]]
            written_pitch[note] += most_frequent.min()
    return marks, written_pitch


def _main_notes_of(onset_s: np.ndarray, staff: np.ndarray, main: np.ndarray) -> np.ndarray:
    """[N]: each main note's own index, and for any other the next main note's: of its staff, if that comes soon."""

    def next_among(candidates: np.ndarray, notes: np.ndarray) -> np.ndarray:
        """For each of the indices `notes`, the first of `candidates` that does not precede it, or else the last."""
        candidates = candidates[np.argsort(onset_s[candidates], kind="stable")]
        position = np.searchsorted(onset_s[candidates], onset_s[notes] - _SLACK_S)
        return candidates[position.clip(max=len(candidates) - 1)]

    leads_to = np.arange(len(main))
    leads_to[~main] = next_among(np.flatnonzero(main), np.flatnonzero(~main))

    for on_staff in (staff == number for number in np.unique(staff)):
        if (on_staff & main).any():
            graces = np.flatnonzero(on_staff & ~main)
            targets = next_among(np.flatnonzero(on_staff & main), graces)
            # -slack < wait < reach + slack
            wait_s = onset_s[targets] - onset_s[graces]
            is_soon = abs(wait_s - _GRACE_REACH_S / 2) < _GRACE_REACH_S / 2 + _SLACK_S
            leads_to[graces[is_soon]] = targets[is_soon]
    return leads_to
