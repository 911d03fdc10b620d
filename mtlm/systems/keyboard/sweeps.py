"""Find the glissandi and the tremolos of a take, and leave of each only the notes that are written.

Their presses have no note values, so a rhythm model that saw them would move the notes around them. A *chain* is a
list of presses' indices in order of time. Shapes: one take of N presses, in numpy.

A *take* is one performance, and a *press* is one note as played.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mtlm.io.ornaments import WHITE_KEYS
from mtlm.music import UNPITCHED, Mark, Notes

# Set by hand. The concert performances of docs/results.md have no glissando, and none of their scales meets these.
_SLIDE_STEP_S = 0.058
"""The median time from key to key of a glissando is at most this. Fingered scales take longer."""
_SLIDE_WAIT_S = 0.1
"""The longest time from one of its keys to the next."""
_SLIDE_KEYS = 7
_SLIDE_S = 0.15
"""It has at least so many keys, and takes at least so long."""

_STROKE_S = 0.1
"""The time from one stroke of a tremolo to the next is at most this."""
_STROKES = 10
"""It has at least so many."""
_TRILL_SEMITONES = 2
"""Two notes in turn that are no further apart are a trill."""
_MEASURED_SHARE = 0.05
_AS_FAST = 1.5
"""If a larger share of the take's other notes moves within this factor of their pace, the strokes are note values."""
_CHORD_S = 0.04
"""Presses that follow within this are one stroke."""


def without_sweeps(notes: Notes) -> tuple[Notes, Tensor]:
    """The notes with the marks, and the ends, of their glissandi and tremolos; and [N] whether each is still a note.

    A glissando keeps its first and last notes. A tremolo keeps one note for each of its keys, as a chord.
    """
    onset_s = notes.onset_s.double().numpy().copy()
    offset_s = notes.offset_s.double().numpy().copy()
    release_s = offset_s if notes.release_s is None else notes.release_s.double().numpy().copy()
    pitch = notes.pitch.numpy()
    part = np.zeros_like(pitch) if notes.part is None else notes.part.numpy()
    marks = np.zeros(len(notes), int)
    kept = np.ones(len(notes), bool)

    for chain in list(_glissandi(onset_s, release_s, pitch, part)):
        first, *inner, last = chain
        marks[first] |= Mark.GLISSANDO
        marks[last] |= Mark.GLISSANDO_END
        kept[inner] = False
        offset_s[first] = release_s[first] = onset_s[last]

    for leading, following in _tremolos(onset_s, pitch, part, kept):
        presses = np.concatenate([*leading, *following])
        firsts = [chain[0] for chain in (*leading, *following)]
        kept[presses] = False
        kept[firsts] = True
        marks[firsts] |= Mark.TREMOLO
        marks[firsts[len(leading) :]] |= Mark.ALTERNATE
        onset_s[firsts] = onset_s[firsts].min()
        offset_s[firsts] = offset_s[presses].max()
        release_s[firsts] = release_s[presses].max()

    # A take that is nothing else would have no rhythm left.
    if kept.all() or len(np.unique(onset_s[kept])) < 2:
        return notes, torch.ones(len(notes), dtype=torch.bool)
    columns = {"onset_s": onset_s, "offset_s": offset_s, "marks": marks}
    columns |= {} if notes.release_s is None else {"release_s": release_s}
    changed: dict = {name: torch.from_numpy(column) for name, column in columns.items()}
    return replace(notes, **changed), torch.from_numpy(kept)


def _chains(onset_s: np.ndarray, key: np.ndarray, steps: tuple[int, ...], wait_s: float) -> list[list[int]]:
    """All presses in chains. Each follows the latest press within `wait_s` whose `key` [N] is one of `steps` less."""
    chains: list[list[int]] = []
    ending_on: dict[int, list[int]] = {}
    times_s = onset_s.tolist()
    keys = key.tolist()
    for press in np.argsort(onset_s, kind="stable").tolist():
        before = [ending_on[keys[press] - step] for step in steps if keys[press] - step in ending_on]
        chain = next((chain for chain in before if 0 < times_s[press] - times_s[chain[-1]] <= wait_s), None)
        if chain is None:
            chain = []
            chains.append(chain)
        else:
            del ending_on[keys[chain[-1]]]
        chain.append(press)
        ending_on[keys[press]] = chain
    return chains


def _glissandi(onset_s: np.ndarray, release_s: np.ndarray, pitch: np.ndarray, part: np.ndarray) -> Iterator[list[int]]:
    """The chains that slide over the white keys, or over the black. One may miss a key now and then."""
    is_white = np.isin(np.arange(128) % 12, WHITE_KEYS)
    place = np.where(is_white, is_white.cumsum(), 128 + (~is_white).cumsum())  # among the keys of its colour
    key = 256 * part + place[pitch.clip(0, 127)]

    for direction in (1, -1):
        for chain in _chains(onset_s, key, (direction, 2 * direction), _SLIDE_WAIT_S):
            if len(chain) < _SLIDE_KEYS:
                continue
            length_s = onset_s[chain[-1]] - onset_s[chain[0]]
            is_quick = np.median(np.diff(onset_s[chain])) <= _SLIDE_STEP_S
            is_by_step = np.quantile(abs(np.diff(key[chain])), 0.75) == 1
            # A cluster may be struck from one end too, but its keys stay down.
            lets_go = np.median(release_s[chain] - onset_s[chain]) < length_s / 2
            if length_s >= _SLIDE_S and is_quick and is_by_step and lets_go:
                yield chain


def _tremolos(
    onset_s: np.ndarray, pitch: np.ndarray, part: np.ndarray, is_note: np.ndarray
) -> list[tuple[list[list[int]], list[list[int]]]]:
    """For each tremolo, the chains of its first stroke's keys, and those of the keys that take turns with them.

    `is_note` [N] is false for the presses within glissandi.
    """
    chains = _chains(onset_s, 256 * part + pitch, (0,), 2.5 * _STROKE_S)
    chains = [chain for chain in chains if 2 * len(chain) >= _STROKES and pitch[chain[0]] != UNPITCHED]

    # The keys of one tremolo start together and stop together, give or take a stroke or two.
    groups: list[list[list[int]]] = []
    for chain in chains:
        ends = [chain[0], chain[-1]]
        first = groups[-1][0] if groups else chain
        is_with_last = abs(onset_s[ends] - onset_s[[first[0], first[-1]]]).max() <= 3 * _STROKE_S
        if groups and is_with_last and part[first[0]] == part[chain[0]]:
            groups[-1].append(chain)
        else:
            groups.append([chain])

    candidates = []
    for group in groups:
        leading = [chain for chain in group if onset_s[chain[0]] - onset_s[group[0][0]] < _CHORD_S]
        following = [chain for chain in group if chain not in leading]
        turns = 2 if following else 1
        stroke_s = float(np.median(np.diff(onset_s[group[0]]))) / turns
        is_trill = any(abs(pitch[a[0]] - pitch[b[0]]) <= _TRILL_SEMITONES for a in leading for b in following)
        if stroke_s <= _STROKE_S and turns * len(group[0]) >= _STROKES and not is_trill:
            candidates.append((stroke_s, leading, following))

    # Broken octaves in a passage of 16ths are 16ths. Onsets that have no pitches of their own are all note values.
    is_other = is_note.copy()
    for _, leading, following in candidates:
        is_other[np.concatenate([*leading, *following])] = False
    intervals_s = np.diff(np.sort(onset_s[is_other]))
    intervals_s = intervals_s[intervals_s > _CHORD_S]
    if len(intervals_s) < 2 or np.ptp(pitch) == 0:
        return []
    pace_s = np.maximum(intervals_s[:-1], intervals_s[1:])  # One short interval alone is a hand that is late.
    return [
        (leading, following)
        for stroke_s, leading, following in candidates
        if np.mean(pace_s < _AS_FAST * stroke_s) <= _MEASURED_SHARE
    ]
