"""Find the passages of a performance that return, in any key, and match them note for note.

A *press* is one note as played. The search is that of a compressor, or of BLAST: a few equal melodic intervals are a
*seed*, which is extended in both directions for as long as pitches and times agree. Wrong, missing and extra notes
only lower its score, so a match goes on through them. Each press is matched with at most one earlier press, in the
best match that covers it. No network and no score is needed, and the time is linear in the number of presses.

All of it is on the host. Shapes: one take of N presses.
"""

from bisect import bisect_left
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mtlm.networks.hands.cues import Presses

# Chosen on whole concert performances, where half or twice as much makes little difference.
_SEED = 5
"""The intervals between consecutive presses that make a seed."""
_CANDIDATES = 4
"""So many of a seed's first occurrences, and as many of its latest, are extended."""
_LEAST_LAG = 8
"""The presses from a note to its return, at least."""
_MOST_BACK = 64
"""The presses by which a seed is extended backwards, at most."""
_SLACK_S = 0.06
_SLACK_SHARE = 0.35
"""A press may miss its due time by `_SLACK_S`, and by this share of the time since the last matched press."""
_MISS_COST = 1.0
"""For a press of either passage that has no partner. One that has a partner scores 1."""
_MOST_DROP = 5.0
"""An extension stops when its score is this far below its best, and is cut back to that."""
_LEAST_SCORE = 10.0
"""Of a match."""
_MARGIN = 2
"""The presses at either end of a match that are left out, because what lies beyond them differs."""


class Returns(NamedTuple):
    """What each press [N] is the return of. It serves for onsets too."""

    earlier: np.ndarray
    """The index of the press that it repeats, or its own if there is none."""
    score: np.ndarray
    """The score of the match that says so, which is about its number of notes; or 0."""

    def first(self, is_kept: np.ndarray | bool = True) -> np.ndarray:
        """[N]: the first occurrence of each press, by way of only the matches that are kept [N]."""
        first = np.where(is_kept, self.earlier, np.arange(len(self.earlier)))
        while (first[first] != first).any():
            first = first[first]
        return first

    def of_onsets(self, onset: np.ndarray) -> "Returns":
        """The returns among a take's onsets, from each press's `onset` [N], which is -1 for an ornament's."""
        earlier_onset = onset[self.earlier]
        is_matched = (earlier_onset >= 0) & (earlier_onset < onset)
        count = onset.max() + 1
        returns = Returns(np.arange(count), np.zeros(count))
        returns.earlier[onset[is_matched]] = earlier_onset[is_matched]
        returns.score[onset[is_matched]] = self.score[is_matched]
        return returns


class _Match(NamedTuple):
    score: float
    pairs: list[tuple[int, int]]
    """Presses, each with the earlier one that it repeats."""


def find_returns(presses: Presses) -> Returns:
    """The returns among one take's `presses` [N]."""
    aligner = _Aligner(presses)
    count = len(aligner.pitch)
    intervals = np.diff(aligner.pitch).tolist()
    returns = Returns(np.arange(count), np.zeros(count))

    seen: dict[tuple[int, ...], list[int]] = defaultdict(list)
    covered = 0  # The presses before this one lie in a match.
    for press in range(count - _SEED):
        occurrences = seen[tuple(intervals[press : press + _SEED])]
        if press >= covered:
            usable = bisect_left(occurrences, press - _LEAST_LAG + 1)
            chosen = {*range(min(_CANDIDATES, usable)), *range(max(usable - _CANDIDATES, 0), usable)}
            matches = [aligner.match(press, occurrences[index]) for index in sorted(chosen)]
            best = max(matches, key=lambda match: match.score, default=_Match(0, []))
            if best.score >= _LEAST_SCORE:
                later, earlier = np.array(best.pairs[_MARGIN : len(best.pairs) - _MARGIN]).T
                is_better = (best.score > returns.score[later]) & (earlier < later)
                returns.earlier[later[is_better]] = earlier[is_better]
                returns.score[later[is_better]] = best.score
                covered = best.pairs[-1][0] - _SEED
        occurrences.append(press)
    return returns


class _Aligner:
    """Extends seeds within one take."""

    def __init__(self, presses: Presses) -> None:
        self.onset_s: list[float] = presses.onset_s.tolist()
        self.pitch: list[int] = presses.pitch.tolist()

        # The presses of each key, and their times, in order.
        self.of_key: dict[int, list[int]] = defaultdict(list)
        for press, key in enumerate(self.pitch):
            self.of_key[key].append(press)
        self.times_of_key = {key: [self.onset_s[press] for press in own] for key, own in self.of_key.items()}

    def match(self, press: int, earlier: int) -> _Match:
        """The match in which `press` repeats `earlier`."""
        back = self._extend(press, earlier, range(press - 1, max(press - _MOST_BACK, 0) - 1, -1))
        ahead = self._extend(press, earlier, range(press + 1, len(self.pitch)))
        return _Match(back.score + 1 + ahead.score, [*back.pairs[::-1], (press, earlier), *ahead.pairs])

    def _extend(self, start: int, earlier_start: int, presses: range) -> _Match:
        """The best continuation along `presses` of a match of `start` with `earlier_start`."""
        transposition = self.pitch[start] - self.pitch[earlier_start]
        last, last_partner = start, earlier_start
        pairs: list[tuple[int, int]] = []
        taken = {earlier_start}
        best_score, best_count = 0.0, 0
        for press in presses:
            elapsed_s = self.onset_s[press] - self.onset_s[last]
            due_s = self.onset_s[last_partner] + elapsed_s
            partner = self._nearest(self.pitch[press] - transposition, due_s, _SLACK_S + _SLACK_SHARE * abs(elapsed_s))
            if partner is not None and partner not in taken:
                last, last_partner = press, partner
                pairs.append((press, partner))
                taken.add(partner)

            misses = abs(press - start) - len(pairs) + max(abs(last_partner - earlier_start) - len(pairs), 0)
            score = len(pairs) - _MISS_COST * misses
            if score > best_score:
                best_score, best_count = score, len(pairs)
            elif score < best_score - _MOST_DROP:
                break
        return _Match(best_score, pairs[:best_count])

    def _nearest(self, key: int, due_s: float, slack_s: float) -> int | None:
        """The press of `key` that is nearest to `due_s`, if one is within `slack_s`."""
        times_s = self.times_of_key.get(key)
        if not times_s:
            return None
        index = bisect_left(times_s, due_s)
        if index == len(times_s) or (index and due_s - times_s[index - 1] < times_s[index] - due_s):
            index -= 1
        return self.of_key[key][index] if abs(times_s[index] - due_s) <= slack_s else None
