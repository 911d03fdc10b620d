"""The presses that are no written notes of their own: grace notes, and the later notes of trills and their kin."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mtlm.music import Mark, Notes
from mtlm.music.keypress import GRACE, SHAKE

_SHAKE_GAP_S, _SHAKE_REACH = 0.22, 4
"""The longest wait, and the widest step in semitones, from a note of a trill to the next."""
_GRACE_REACH_S = 0.6
_CRUSH_S, _OVERLAP_S = 0.02, 0.06


def with_ornaments(played: Notes, main: np.ndarray, kind: np.ndarray, written: Notes) -> Notes:
    """The `written` notes, which are `played[main]` with a score's columns, and the ornaments among `played` [N].

    Args:
        played: with `staff`, unless there is only one.
        main: [N], whether each is a written note.
        kind: [N, 3], the network's probabilities, or their logarithms, for `MAIN`, `GRACE` and `SHAKE`.
        written: in the order of `played`.
    """
    if main.all():
        return written
    onset_s, pitch = played.onset_s.double().numpy(), played.pitch.numpy()
    staff = np.ones(len(main), int) if played.staff is None else played.staff.numpy()
    owner = _absorb_shakes(onset_s, pitch, main, kind)
    marks, pitch = _shake_marks(pitch, owner)
    leading = written[torch.from_numpy(main.cumsum()[_main_notes_of(onset_s, staff, main)] - 1)]
    assert leading.score_duration_q is not None
    marks |= 0 if leading.marks is None else leading.marks.numpy() * main
    notes = replace(
        played,
        offset_s=ends_with_shakes(played, main, kind),
        pitch=torch.from_numpy(pitch),
        score_onset_q=leading.score_onset_q,
        score_duration_q=leading.score_duration_q * torch.from_numpy(main),
        confidence=leading.confidence,
        marks=torch.from_numpy(marks),
    )
    return notes[torch.from_numpy(owner < 0)]


def crushed(played: Notes, chord: np.ndarray) -> np.ndarray:
    """[N]: whether a note only leads by step into another of its `chord` [N] (or -1), and so is a grace note."""
    onset_s, offset_s, pitch = played.onset_s.numpy(), played.offset_s.numpy(), played.pitch.numpy()
    found, order = np.zeros(len(chord), bool), np.lexsort((pitch, chord))
    for first, then in ((order[:-1], order[1:]), (order[1:], order[:-1])):
        leads = (onset_s[then] - onset_s[first] > _CRUSH_S) & (offset_s[first] < onset_s[then] + _OVERLAP_S)
        found[first] |= leads & (chord[first] == chord[then]) & (abs(pitch[first] - pitch[then]) <= 2)
    return found & (chord >= 0)


def ends_with_shakes(played: Notes, main: np.ndarray, kind: np.ndarray) -> Tensor:
    """[N]: each note's offset, which for a trilled one is that of the whole trill."""
    owner, offset_s = (
        _absorb_shakes(played.onset_s.numpy(), played.pitch.numpy(), main, kind),
        played.offset_s.numpy().copy(),
    )
    np.maximum.at(offset_s, owner[owner >= 0], offset_s[owner >= 0])
    return torch.from_numpy(offset_s)


def _absorb_shakes(onset_s: np.ndarray, pitch: np.ndarray, main: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """[N]: for each later note of a trill, mordent or turn, the main note that it belongs to; else -1.

    A lone follower makes no such ornament, and stays a note of its own.
    """
    owner, order = np.full(len(pitch), -1), np.argsort(onset_s, kind="stable")
    for place in np.flatnonzero((~main & (kind[:, SHAKE] > kind[:, GRACE]))[order]):
        note = order[place]
        for earlier in order[max(0, place - 12) : place][::-1]:
            if onset_s[note] - onset_s[earlier] > _SHAKE_GAP_S:
                break
            root = earlier if main[earlier] else owner[earlier]
            if root >= 0 and abs(pitch[note] - pitch[root]) <= _SHAKE_REACH:
                owner[note] = root
                break
    return np.where(np.bincount(owner + 1)[owner + 1] > 1, owner, -1)


def _shake_marks(pitch: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each note's mark for the notes that it absorbed, and its written pitch: a trill may start on its upper note."""
    marks, written = np.zeros(len(pitch), int), pitch.copy()
    for note in np.unique(owner[owner >= 0]):
        steps = pitch[owner == note] - pitch[note]
        if len(steps) == 2:
            marks[note] = Mark.MORDENT
        elif len(steps) <= 4 and steps.min() < 0 < steps.max():
            marks[note] = Mark.TURN
        else:
            marks[note] = Mark.TRILL
            heard, counts = np.unique(np.r_[0, steps], return_counts=True)
            written[note] += heard[np.argsort(-counts, kind="stable")[:2]].min()
    return marks, written


def _main_notes_of(onset_s: np.ndarray, staff: np.ndarray, main: np.ndarray) -> np.ndarray:
    """[N]: each main note itself, and for any other the next main note: of its own staff, if that comes soon."""
    leads_to = np.arange(len(main))

    def next_among(candidates: np.ndarray, notes: np.ndarray) -> np.ndarray:
        candidates = candidates[np.argsort(onset_s[candidates], kind="stable")]
        return candidates[np.searchsorted(onset_s[candidates], onset_s[notes] - 0.01).clip(max=len(candidates) - 1)]

    leads_to[~main] = next_among(np.flatnonzero(main), np.flatnonzero(~main))
    for own in (staff == 1, staff == 2):
        if (own & main).any():
            graces = np.flatnonzero(own & ~main)
            found = next_among(np.flatnonzero(own & main), graces)
            soon = abs(onset_s[found] - onset_s[graces] - _GRACE_REACH_S / 2) < _GRACE_REACH_S / 2 + 0.01
            leads_to[graces[soon]] = found[soon]
    return leads_to
