"""Note and frame scores of a transcription: mir_eval's figures, in memory linear in the notes.

Times are in seconds and scores are fractions.
A note is found if its onset lies within 50 ms and its pitch, `pitch + cents / 100`, within 50 cents; offsets are
ignored unless asked for. Frames are 10 ms apart and need the exact MIDI number. Where we depart from mir_eval: an
unpitched note matches one of the same `sound`, notes may start before zero or have no length, and an empty estimate of
an empty reference is right, not wrong.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtlm.music import UNPITCHED, Notes
from mtlm.music.roll import frame_spans

__all__ = ["frame_scores", "note_scores"]

_DECIMALS = 4
"""mir_eval rounds the distance between two onsets to so many decimals."""
_PITCH_SHIFT = 40
"""Adding `pitch << _PITCH_SHIFT` to a frame index lays all pitches end to end on one axis."""

# mir_eval's defaults.
OFFSET_RATIO = 0.2
"""An offset is right within this share of the true note's length."""
_LEAST_OFFSET_TOLERANCE_S = 0.05
_VELOCITY_TOLERANCE = 0.1
"""A share of the range of the true velocities."""


class _Events(NamedTuple):
    """Columns [N], in order of onset."""

    rows: np.ndarray
    """Each note's index in its table."""
    onset_s: np.ndarray
    offset_s: np.ndarray
    octaves: np.ndarray
    """The log2 of the frequency."""


def note_scores(
    estimate: Notes,
    reference: Notes,
    *,
    lag_s: float = 0.0,
    onset_tolerance_s: float = 0.05,
    pitch_tolerance_cents: float = 50.0,
    offset_ratio: float | None = None,
) -> dict[str, float]:
    """`note_precision`, `note_recall` and `note_f`, under the pairing that finds the most notes.

    Args:
        estimate, reference: the notes, in any order.
        lag_s: how far the audio is behind the reference's times.
        onset_tolerance_s, pitch_tolerance_cents: how far apart the notes of a pair may lie.
        offset_ratio: if given, their offsets must also lie within this share of the true length, or within 50 ms.

    Example:
        >>> import torch
        >>> true = Notes(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 2.0]), torch.tensor([60, 62]))
        >>> note_scores(true[:1], true)["note_recall"]
        0.5
    """
    pairs = match_notes(estimate, reference.shifted(lag_s), onset_tolerance_s, pitch_tolerance_cents, offset_ratio)
    return _scores("note", pairs.shape[1], len(estimate), len(reference))


def all_note_scores(estimate: Notes, reference: Notes, lag_s: float = 0.0) -> dict[str, float]:
    """The note and frame scores that papers report, and those of the velocities if both have them.

    As in mir_eval's multipitch scores, frames are counted up to the end of the reference.
    """
    reference = reference.shifted(lag_s)
    sizes = (len(estimate), len(reference))
    by_onset = match_notes(estimate, reference)
    by_offset = match_notes(estimate, reference, offset_ratio=OFFSET_RATIO)
    end_s = max(reference.offset_s.tolist(), default=math.inf)
    within = replace(estimate, onset_s=estimate.onset_s.clamp(max=end_s), offset_s=estimate.offset_s.clamp(max=end_s))
    scores = {
        **_scores("note", by_onset.shape[1], *sizes),
        "note_f_100ms": note_scores(estimate, reference, onset_tolerance_s=0.1)["note_f"],
        "note_f_offsets": _scores("note", by_offset.shape[1], *sizes)["note_f"],
        "onset_f": note_scores(estimate, reference, pitch_tolerance_cents=math.inf)["note_f"],
        **frame_scores(within, reference),
    }
    if estimate.velocity is None or reference.velocity is None or not len(reference):
        return scores

    found = estimate.velocity.cpu().double().numpy()
    true = reference.velocity.cpu().double().numpy()
    for name, pairs in (("note_f_velocity", by_onset), ("note_f_offsets_velocity", by_offset)):
        scores[name] = _scores("note", _right_velocities(found, true, pairs), *sizes)["note_f"]
    return scores | {"velocity_r": _correlation(found[by_onset[0]], true[by_onset[1]])}


def match_notes(
    estimate: Notes,
    reference: Notes,
    onset_tolerance_s: float = 0.05,
    pitch_tolerance_cents: float = 50.0,
    offset_ratio: float | None = None,
) -> np.ndarray:
    """[2, pairs]: the indices of the estimated and of the true notes that `note_scores` pairs."""
    sounds: dict[str, int] = {}
    true = _events(reference, sounds)
    found = _events(estimate, sounds)
    offset_tolerance_s = np.maximum((offset_ratio or 0) * (true.offset_s - true.onset_s), _LEAST_OFFSET_TOLERANCE_S)

    # Each estimated note is compared only with the true notes from `first` up to `last`.
    reach_s = onset_tolerance_s + 10.0**-_DECIMALS
    first = np.searchsorted(true.onset_s, found.onset_s - reach_s)
    last = np.searchsorted(true.onset_s, found.onset_s + reach_s, side="right")

    def partners(note: int) -> np.ndarray:
        """The indices of the true notes with which an estimated note may be paired."""
        near = slice(first[note], last[note])
        fits = np.abs(true.onset_s[near] - found.onset_s[note]).round(_DECIMALS) <= onset_tolerance_s
        fits &= np.abs(1200 * (true.octaves[near] - found.octaves[note])) <= pitch_tolerance_cents
        if offset_ratio is not None:
            fits &= np.abs(true.offset_s[near] - found.offset_s[note]).round(_DECIMALS) <= offset_tolerance_s[near]
        return first[note] + fits.nonzero()[0]

    mates = _most_pairs(partners, len(estimate), len(reference))
    return np.stack([found.rows[mates >= 0], true.rows[mates[mates >= 0]]])


def _right_velocities(found: np.ndarray, true: np.ndarray, pairs: np.ndarray) -> int:
    """How many `pairs` agree in velocity, once the best line maps the estimates to the true range as 0 to 1."""
    scaled = ((true - true.min()) / max(np.ptp(true), 1))[pairs[1]]
    design = np.stack([found[pairs[0]], np.ones(len(scaled))], axis=1)
    line = np.linalg.lstsq(design, scaled, rcond=None)[0]
    return int((abs(design @ line - scaled) < _VELOCITY_TOLERANCE).sum())


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's r, or NaN if either does not vary."""
    varies = len(first) > 1 and np.ptp(first) > 0 and np.ptp(second) > 0
    return float(np.corrcoef(first, second)[0, 1]) if varies else math.nan


def frame_scores(estimate: Notes, reference: Notes, *, lag_s: float = 0.0, hop_s: float = 0.01) -> dict[str, float]:
    """`frame_precision`, `frame_recall` and `frame_f` of the pitched notes.

    Args:
        estimate, reference, lag_s: as in `note_scores`.
        hop_s: the time from one frame to the next.

    Example:
        >>> import torch
        >>> true = Notes(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 4.0]), torch.tensor([60, 62]))
        >>> frame_scores(true[:1], true)["frame_recall"]
        0.25
    """
    found_spans = _spans(estimate, hop_s)
    true_spans = _spans(reference.shifted(lag_s), hop_s)

    # Between two edges nothing changes, so each stretch counts for its number of frames.
    edges = np.unique(np.concatenate([found_spans, true_spans], axis=1))
    frames = np.diff(edges)
    found = _is_sounding(found_spans, edges[:-1])
    true = _is_sounding(true_spans, edges[:-1])
    return _scores("frame", int(frames @ (found & true)), int(frames @ found), int(frames @ true))


def _is_sounding(spans: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Whether more of `spans` [2, N] have started than stopped at each of `frames`."""
    starts, stops = spans
    return np.searchsorted(starts, frames, side="right") > np.searchsorted(stops, frames, side="right")


def _most_pairs(partners: Callable[[int], np.ndarray], left: int, right: int) -> np.ndarray:
    """[left]: each left vertex's mate among the `right` ones, or -1, in a maximum matching by augmenting paths.

    `partners` gives the right neighbours of a left vertex. They are asked for when needed, and never stored.
    """
    left_mate = np.full(right, -1)  # of each right vertex
    right_mate = np.full(left, -1)  # of each left vertex
    reached_from = np.full(right, -1)
    for root in range(left):
        # A breadth-first search along alternating paths, for a right vertex `end` that has no mate.
        queue = deque([root])
        visited = []
        end = -1
        while queue and end < 0:
            vertex = queue.popleft()
            near = partners(vertex)
            near = near[reached_from[near] < 0]
            reached_from[near] = vertex
            visited.append(near)
            if len(free := near[left_mate[near] < 0]):
                end = free[0]
            else:
                queue.extend(left_mate[near].tolist())
        if end < 0:  # No later path can get through what a failed search reached, so that stays marked.
            continue

        # Flip the pairs along the path, back to the root.
        while end >= 0:
            vertex = reached_from[end]
            left_mate[end] = vertex
            right_mate[vertex], end = end, right_mate[vertex]
        reached_from[np.concatenate(visited)] = -1
    return right_mate


def _events(notes: Notes, sounds: dict[str, int]) -> _Events:
    """Each unpitched sound gets a stand-in pitch, which is kept in `sounds`."""
    pitches = [
        1000.0 + 6 * sounds.setdefault(note.sound or "", len(sounds))
        if note.pitch == UNPITCHED
        else note.pitch + (note.cents or 0.0) / 100
        for note in notes
    ]
    # A note whose cents were not measured (NaN) counts at its written pitch.
    pitch = np.where(np.isnan(pitches), notes.pitch.cpu().numpy(), pitches)
    onset_s = np.array(notes.onset_s.tolist())
    order = onset_s.argsort()
    # By way of Hz, so that a distance of just the tolerance is rounded as in mir_eval.
    octaves = np.log2(440 * 2 ** ((pitch - 69) / 12))
    return _Events(order, onset_s[order], np.array(notes.offset_s.tolist())[order], octaves[order])


def _spans(notes: Notes, hop_s: float) -> np.ndarray:
    """The sorted first frames and the sorted ends [2, N] of the pitched notes, with the keys laid end to end."""
    notes = notes[notes.pitch >= 0]
    pitch_offset = notes.pitch.long() << _PITCH_SHIFT
    edges = [(pitch_offset + edge.clamp(min=0)).cpu().numpy() for edge in frame_spans(notes, hop_s)]
    return np.sort(edges)


def _scores(unit: str, hits: int, estimated: int, true: int) -> dict[str, float]:
    """Precision, recall and F-measure from the three counts, under names that start with `unit`."""
    return {
        f"{unit}_precision": hits / estimated if estimated else float(not true),
        f"{unit}_recall": hits / true if true else float(not estimated),
        f"{unit}_f": 2 * hits / (estimated + true) if estimated + true else 1.0,
    }
