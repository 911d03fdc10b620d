"""The note patterns of `PatternModel`, the automaton that emits them, and the parsing of a score into patterns.

A *pattern* `k` is a sequence of note values that fills a half note, or one of a few that fill a whole note. Two
modifications vary it: a *division* `h` splits one note in two (the paper's insertion), and a *syncopation* `s` moves
the boundary between two patterns by so many ticks. There are 24 ticks to a quarter note.
"""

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
    beats: set[tuple[int, ...]] = set()  # every set of onsets within one quarter note
    for slots in subdivisions:
        grid = range(0, TICKS, TICKS // slots)
        for count in range(slots + 1):
            beats.update(itertools.combinations(grid, count))

    found = set()
    for first, second in itertools.product(beats, repeat=2):
        pattern = _values((*first, *(TICKS + tick for tick in second), HALF))
        if 0 in first and set(pattern) <= set(CANDIDATES):
            found.add(pattern)
    return (*sorted(found), *WHOLE_PATTERNS)


def divisions(value: int) -> list[Pattern]:
    """The choices `h` for a note: unchanged, then each pair of candidate values with its length."""
    return [(value,), *((part, value - part) for part in CANDIDATES if value - part in CANDIDATES)]


def writable(value: int) -> bool:
    """Whether a syncopation may leave this value: a positive number of 32nds or of 16th triplets."""
    return value > 0 and (value % 3 == 0 or value % 4 == 0)


MOST_DIVISIONS = max(len(divisions(value)) for value in CANDIDATES)


def parts(value: int) -> list[list[int]]:
    """[MOST_DIVISIONS - 1][2]: each division's parts as indices into `CANDIDATES`, padded with the index past them."""
    pairs = [[CANDIDATES.index(first), CANDIDATES.index(second)] for first, second in divisions(value)[1:]]
    padding = [len(CANDIDATES)] * 2
    return pairs + [padding] * (MOST_DIVISIONS - 1 - len(pairs))


@dataclass(frozen=True)
class Layout:
    """The automaton of a set of patterns.

    A pattern's last arc leads to the junction (s, k), and the mix of `s` leads on to the state (s, k') before the
    next pattern's first note. Only these carry `s`; the states inside a pattern are (k, l, what is left of note l).
    """

    arcs: list[tuple[int, int, int]]
    """(source state, target junction, note value)"""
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
    inventory = patterns(subdivisions)
    shifts = SHIFTS if modifications else (0,)

    # The junctions after the patterns and the states before them, numbered by (s, k).
    leaving: list[list[int]] = []
    entering: list[list[int]] = []
    exits: dict[tuple[int, int], int] = {}
    entries: dict[tuple[int, int], int] = {}
    states: list[tuple[int, int, int, bool]] = []
    for shift_index, s in enumerate(shifts):
        leaving.append([k for k, pattern in enumerate(inventory) if writable(pattern[-1] + s)])
        entering.append([k for k, pattern in enumerate(inventory) if writable(pattern[0] - s)])
        for k in leaving[-1]:
            exits[s, k] = len(exits)
        for k in entering[-1]:
            entries[s, k] = len(states)
            states.append((k, shift_index, s % HALF, s == 0))

    # A state inside a pattern is its own junction, under a number that is greater by this.
    to_junction = len(exits) - len(entries)
    arcs: list[tuple[int, int, int]] = []
    arc_choice: list[int] = []

    def add_inner_state(k: int, position: int, can_start: bool) -> int:
        states.append((k, -1, position % HALF, can_start))
        return len(states) - 1

    def connect(sources: list[tuple[int, int]], targets: list[tuple[int, int]], value: int, choice: int) -> None:
        """Add the arcs of one note. Each end is (its number, its syncopation), which shortens or lengthens the note."""
        for (source, shrink), (target, growth) in itertools.product(sources, targets):
            if all(map(writable, (value - shrink, value + growth, value - shrink + growth))):
                arcs.append((source, target, value - shrink + growth))
                arc_choice.append(choice)

    first_choice = 0  # where the current note's row starts in the flattened insertion table
    no_choice = MOST_DIVISIONS * sum(map(len, inventory))
    for k, pattern in enumerate(inventory):
        sources = [(entries[s, k], s) for s in shifts if (s, k) in entries]
        for value, end in zip(pattern, itertools.accumulate(pattern), strict=True):
            if end == sum(pattern):
                targets = [(exits[s, k], s) for s in shifts if (s, k) in exits]
                next_sources = []
            else:
                after = add_inner_state(k, end, can_start=True)
                targets = [(after + to_junction, 0)]
                next_sources = [(after, 0)]

            # The note as it is, and each division of it through a state of its own.
            connect(sources, targets, value, first_choice)
            pairs = divisions(value)[1:] if modifications else []
            for h, (first, second) in enumerate(pairs, 1):
                middle = add_inner_state(k, end - second, can_start=False)
                connect(sources, [(middle + to_junction, 0)], first, first_choice + h)
                connect([(middle, 0)], targets, second, no_choice)

            first_choice += MOST_DIVISIONS
            sources = next_sources
    return Layout(arcs, arc_choice, leaving, entering, states)


def parse(onsets: Sequence[int]) -> Iterator[tuple[int, Pattern]]:
    """Cut a rhythm at its half notes, giving each stretch's syncopation and its values with that undone.

    A boundary without an onset takes one from up to a quarter before it, or failing that from after it.
    """
    anchors: list[tuple[int, int]] = []  # (a boundary's tick, the index of the onset that stands for it)
    first_boundary = -(-onsets[0] // HALF) * HALF  # rounded up
    for boundary in range(first_boundary, onsets[-1] + 1, HALF):
        after = bisect.bisect_left(onsets, boundary)
        late = onsets[after] - boundary
        early = boundary - onsets[after - 1]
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
