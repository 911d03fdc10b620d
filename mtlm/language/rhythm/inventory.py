"""The note patterns, the automaton that plays them with modifications, and the reading of a score as patterns."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from mtlm.language.rhythm.rhythm import CANDIDATES, TICKS

HALF = 2 * TICKS
WHOLE_PATTERNS = ((96,), (72, 24), (24, 72))
SHIFTS = (0, *(sign * value for value in CANDIDATES if value < 2 * HALF for sign in (-1, 1)))
"""The syncopations `s`. No pattern has a note long enough for a larger one."""

Pattern = tuple[int, ...]


@lru_cache
def patterns(subdivisions: tuple[int, ...]) -> tuple[Pattern, ...]:
    """The sequences of candidate values that fill a half note, each quarter of it on one grid, and the whole ones."""
    beats = {
        onsets
        for slots in subdivisions
        for count in range(slots + 1)
        for onsets in itertools.combinations(range(0, TICKS, TICKS // slots), count)
    }
    halves = ((*first, *(TICKS + tick for tick in second), HALF) for first in beats if 0 in first for second in beats)
    found = {_values(onsets) for onsets in halves}
    return (*sorted(pattern for pattern in found if set(pattern) <= set(CANDIDATES)), *WHOLE_PATTERNS)


def divisions(value: int) -> list[Pattern]:
    """The choices `h` for a note: unchanged, then each pair of candidate values with its length."""
    return [(value,), *((part, value - part) for part in CANDIDATES if value - part in CANDIDATES)]


def writable(value: int) -> bool:
    """Whether a syncopation may leave this value: a positive number of 32nds or of 16th triplets."""
    return value > 0 and (value % 3 == 0 or value % 4 == 0)


MOST_DIVISIONS = max(len(divisions(value)) for value in CANDIDATES)


def parts(value: int) -> list[list[int]]:
    """The two parts of each division of a note, as indices into the candidates; padded with the index past them."""
    pairs = [[CANDIDATES.index(part) for part in pair] for pair in divisions(value)[1:]]
    return pairs + [[len(CANDIDATES)] * 2] * (MOST_DIVISIONS - 1 - len(pairs))


@dataclass(frozen=True)
class Layout:
    """The automaton of a set of patterns.

    A pattern's last arc leads to the junction (s, k), and the mix of `s` leads on to the state (s, k') before the
    next pattern's first note. Only these carry `s`; the states inside a pattern are (k, l, what is left of note l).
    """

    arcs: list[tuple[int, int, int]]
    arc_choice: list[int]
    """Each arc's index into the insertion table [notes, MOST_DIVISIONS]; the table's size for a second part."""
    leaving: list[list[int]]
    """For each shift, the patterns that can end with it."""
    entering: list[list[int]]
    """For each shift, the patterns that can start with it."""
    states: list[tuple[int, int, int, bool]]
    """Each state's pattern, shift's index (-1 inside a pattern), position, and whether a piece can start there."""


@lru_cache
def layout(subdivisions: tuple[int, ...], modifications: bool) -> Layout:
    """Lay out the patterns, with or without insertions and syncopations."""
    inventory, shifts = patterns(subdivisions), SHIFTS if modifications else (0,)
    leaving = [[k for k, pattern in enumerate(inventory) if writable(pattern[-1] + s)] for s in shifts]
    entering = [[k for k, pattern in enumerate(inventory) if writable(pattern[0] - s)] for s in shifts]
    exits = {key: n for n, key in enumerate((s, k) for s, group in zip(shifts, leaving, strict=True) for k in group)}
    states = [
        (k, n, s % HALF, s == 0) for n, (s, group) in enumerate(zip(shifts, entering, strict=True)) for k in group
    ]
    entries = {(shifts[n], k): state for state, (k, n, _, _) in enumerate(states)}
    to_junction = len(exits) - len(entries)
    arcs: list[tuple[int, int, int]] = []
    arc_choice: list[int] = []
    first_choice = 0

    def inner(k: int, position: int, can_start: bool) -> int:
        states.append((k, -1, position % HALF, can_start))
        return len(states) - 1

    def connect(sources: list[tuple[int, int]], targets: list[tuple[int, int]], value: int, choice: int) -> None:
        for (source, shrink), (target, growth) in itertools.product(sources, targets):
            if all(map(writable, (value - shrink, value + growth, value - shrink + growth))):
                arcs.append((source, target, value - shrink + growth))
                arc_choice.append(choice)

    no_choice = MOST_DIVISIONS * sum(map(len, inventory))
    for k, pattern in enumerate(inventory):
        sources = [(entries[s, k], s) for s in shifts if (s, k) in entries]
        for value, end in zip(pattern, itertools.accumulate(pattern), strict=True):
            if end == sum(pattern):
                following, targets = [], [(exits[s, k], s) for s in shifts if (s, k) in exits]
            else:
                following = [(inner(k, end, True), 0)]
                targets = [(following[0][0] + to_junction, 0)]
            ways = divisions(value) if modifications else [(value,)]
            connect(sources, targets, value, first_choice)
            for h, (first, second) in enumerate(ways[1:], 1):
                middle = inner(k, end - second, False)
                connect(sources, [(middle + to_junction, 0)], first, first_choice + h)
                connect([(middle, 0)], targets, second, no_choice)
            first_choice += MOST_DIVISIONS
            sources = following
    return Layout(arcs, arc_choice, leaving, entering, states)


def parse(onsets: Sequence[int]) -> Iterator[tuple[int, Pattern]]:
    """Cut a rhythm at its half notes, giving each stretch's syncopation and its values with that undone.

    A boundary without an onset takes one from up to a quarter before it, or failing that from after it.
    """
    anchors: list[tuple[int, int]] = []
    for boundary in range(-(-onsets[0] // HALF) * HALF, onsets[-1] + 1, HALF):
        after = bisect.bisect_left(onsets, boundary)
        late, early = onsets[after] - boundary, boundary - onsets[after - 1]
        taken = anchors[-1][1] if anchors else -1
        if late == 0:
            anchors.append((boundary, after))
        elif early in CANDIDATES and early <= TICKS and after - 1 > taken:
            anchors.append((boundary, after - 1))
        elif late in CANDIDATES and late < HALF and after > taken and (early, late) != (HALF, TICKS):
            anchors.append((boundary, after))
    for (start, first), (end, last) in itertools.pairwise(anchors):
        yield onsets[first] - start, _values((start, *onsets[first + 1 : last], end))


def _values(onsets: Sequence[int]) -> Pattern:
    return tuple(later - earlier for earlier, later in itertools.pairwise(onsets))
