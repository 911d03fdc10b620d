"""One voice's bar as note values, tuplets and beams that show the beat. Times are ticks from the bar line."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby, pairwise

from mtlm.io.notation.spans import QUARTER, SHORTEST, Span, bar_span
from mtlm.music import Meter

_TYPES = ("128th", "64th", "32nd", "16th", "eighth", "quarter", "half", "whole", "breve")
# By the written length in 128ths: the index into `_TYPES`, and the number of dots.
_VALUES: dict[float, tuple[int, int]] = {1 << n: (n, 0) for n in range(len(_TYPES))}
_VALUES |= {3 << n: (n + 1, 1) for n in range(len(_TYPES) - 1)}

# The tuplets (actual, normal) that can fill a plain value, and a dotted one.
_PLAIN_RATIOS = ((3, 2), (6, 4), (5, 4), (7, 4), (9, 8))
_DOTTED_RATIOS = ((2, 3), (4, 3), (5, 3), (7, 6))

# A choice of tuplets costs its number of symbols. These two, set by hand, break ties.
_UNEVEN_COST = 0.1
"""For each tuplet that is not all single units."""
_EVEN_TUPLET_BONUS = 0.01
"""Prefers a sextuplet to two triplets, and a duplet or quadruplet to the same notes with dots."""


@dataclass(frozen=True)
class Value:
    """One written note or rest.

    Attributes:
        start, stop: its ticks.
        tuplet: the tuplet that it lies in.
        beams: MusicXML's word for each of its beams, the outermost first.
    """

    start: int
    stop: int
    tuplet: Span | None = None
    beams: list[str] = field(default_factory=list, compare=False)

    @property
    def _written(self) -> tuple[int, int]:
        """The index into `_TYPES`, and the number of dots."""
        ticks = self.stop - self.start
        return _VALUES[self.tuplet.written(ticks) if self.tuplet else ticks / SHORTEST]

    @property
    def type(self) -> str:
        return _TYPES[self._written[0]]

    @property
    def dots(self) -> int:
        return self._written[1]

    @property
    def flags(self) -> int:
        return max(0, _TYPES.index("quarter") - self._written[0])

    @property
    def tuplet_type(self) -> str:
        """The value that the tuplet's number counts."""
        assert self.tuplet is not None
        return Value(0, self.tuplet.units[-1], self.tuplet).type


Sounds = tuple[tuple[int, int, bool], ...]
"""Stretches (start, stop, is_rest) that fill a bar without gaps."""


@lru_cache(maxsize=4096)
def write_values(meter: Meter, sounds: Sounds, only_triplets: bool) -> tuple[tuple[Value, ...], ...]:
    """The values of each stretch; those of a note are to be tied. The stretches' edges must pass `can_write`."""
    bar = bar_span(meter)
    tuplets = _choose_tuplets(bar, sounds, only_triplets)
    assert tuplets is not None
    values = tuple(tuple(_write(sound, bar, tuplets)) for sound in sounds)

    timeline = []
    for (_, _, is_rest), written in zip(sounds, values, strict=True):
        timeline += [(value, is_rest) for value in written]
    _beam(bar, timeline)
    return values


def can_write(span: Span, ticks: list[int]) -> bool:
    """Whether values and tuplets, never nested, can have edges at all of `ticks` that lie inside `span`."""
    inner = [tick for tick in set(ticks) if span.start < tick < span.stop]
    if _is_plain(inner) or any(_tuplets_over(span, inner)):
        return True
    return span.length > 2 * SHORTEST and all(can_write(child, inner) for child in span.children())


def _is_plain(ticks: list[int]) -> bool:
    """Whether all `ticks` lie on the grid of 64th notes, and so need no tuplet."""
    return all(tick % (2 * SHORTEST) == 0 for tick in ticks)


def _tuplets_over(span: Span, inner: list[int]) -> Iterator[Span]:
    """The tuplets that fill `span` and have all of `inner` on their grid."""
    if span.length / SHORTEST not in _VALUES or span.length > 4 * QUARTER:
        return
    _, dots = _VALUES[span.length / SHORTEST]
    for actual, normal in _DOTTED_RATIOS if dots else _PLAIN_RATIOS:
        unit = span.length // actual
        written_unit = span.length // normal
        step = _tuplet_step(span, actual, unit, written_unit)
        if written_unit % SHORTEST or any((tick - span.start) % step for tick in inner):
            continue
        # One or two stray times fit some short tuplet by chance.
        if actual in (5, 7, 9) and len(inner) < 3 and span.length < QUARTER:
            continue
        # A sextuplet is written only for six equal values within a quarter note.
        if actual == 6 and not (len(inner) == 5 and span.length <= QUARTER):
            continue
        units = (3 * unit, unit) if actual == 9 else (unit,)
        yield Span(span.start, span.stop, units, actual, normal)


def _tuplet_step(span: Span, actual: int, unit: int, written_unit: int) -> float:
    """The finest grid, in ticks, of a tuplet over `span`. Each of its `actual` units looks like `written_unit`."""
    if actual == 3:
        # A triplet divides as far as values go, but across beats only plain thirds read well.
        return unit if span.length > QUARTER else unit / max(1, written_unit // SHORTEST)
    is_indivisible = written_unit == SHORTEST or actual in (2, 6)
    return unit if is_indivisible else unit / 2


def _choose_tuplets(span: Span, sounds: Sounds, only_triplets: bool) -> list[Span] | None:
    """The tuplets that write `span` with the fewest symbols, or None if none can."""
    sounds = tuple(
        (max(start, span.start), min(stop, span.stop), is_rest)
        for start, stop, is_rest in sounds
        if start < span.stop and stop > span.start
    )
    inner = [start for start, _, _ in sounds[1:]]
    is_plain = _is_plain(inner)
    may_hold_duplets = not only_triplets and len(span.units) == 2 and span.length >= span.units[0]
    if not inner or (is_plain and not may_hold_duplets):
        return []

    # The span is written either child by child, or as one tuplet.
    choices = []
    if span.length > 2 * SHORTEST:
        by_child = [_choose_tuplets(child, sounds, only_triplets) for child in span.children()]
        if by_child and None not in by_child:
            choices.append([tuplet for tuplets in by_child for tuplet in tuplets or ()])
    allows_any_ratio = not only_triplets and (span.is_dotted_beat or not is_plain)
    choices += [[tuplet] for tuplet in _tuplets_over(span, inner) if tuplet.actual == 3 or allows_any_ratio]

    def cost(tuplets: list[Span]) -> float:
        values = [value for sound in sounds for value in _write(sound, span, tuplets)]
        uneven = {v.tuplet for v in values if v.tuplet and v.stop - v.start != v.tuplet.units[-1]}
        has_even_tuplet = any(tuplet.actual in (2, 4, 6) for tuplet in tuplets)
        return len(values) + _UNEVEN_COST * len(uneven) - _EVEN_TUPLET_BONUS * has_even_tuplet

    return min(choices, key=cost) if len(choices) > 1 else next(iter(choices), None)


def _write(sound: tuple[int, int, bool], bar: Span, tuplets: list[Span]) -> Iterator[Value]:
    """The values of one note or rest, cut at the edges of `tuplets` and then at the beats."""
    start, stop, is_rest = sound
    edges = {tick for tuplet in tuplets for tick in (tuplet.start, tuplet.stop) if start < tick < stop}
    for left, right in pairwise(sorted({start, stop} | edges)):
        tuplet = next((tuplet for tuplet in tuplets if tuplet.start <= left < tuplet.stop), None)
        for piece in _split(left, right, is_rest, tuplet or bar):
            yield Value(*piece, tuplet)


def _split(start: int, stop: int, is_rest: bool, span: Span) -> Iterator[tuple[int, int]]:
    """Cut a stretch of `span` at its strongest beats until each piece is one symbol."""
    # Fives and sevens have no beats of their own to show.
    is_free = span.actual in (5, 7) and start % span.units[0] == stop % span.units[0] == span.start % span.units[0]
    if (is_free or (start, stop) == (span.start, span.stop)) and span.written(stop - start) in _VALUES:
        yield start, stop
        return
    children = span.children()
    for place, child in enumerate(children):
        if not child.start <= start < min(stop, child.stop):
            continue
        if stop > child.stop:
            end = min(stop, children[place + 1].stop)
            if span.written(end - start) in _VALUES and _may_cross(start, end, is_rest, children, place):
                yield start, end
                start = end
                continue
        yield from _split(start, min(stop, child.stop), is_rest, child)
        start = child.stop


def _may_cross(start: int, stop: int, is_rest: bool, children: list[Span], place: int) -> bool:
    """Whether one symbol from `start` to `stop` may run from the child `place` into the next."""
    left, right = children[place : place + 2]
    if left.length != right.length:
        return False

    # A note may fill both. A rest may only in a tuplet, or at the start of a span of a compound metre.
    if (start, stop) == (left.start, right.stop):
        return not is_rest or left.is_tuplet or (place == 0 and len(left.units) == 2)
    if left.written(left.length) % 3 == 0:  # Dotted beats are never crossed off the beat.
        return False

    half = left.length / 2
    is_dotted = (start, stop) == (left.start, right.start + half)
    if is_rest:
        return is_dotted and len(children) == 2 and left.length < QUARTER
    is_syncopated = start == left.start + half and (stop == right.start + half or (stop == right.stop and place == 0))
    return is_dotted or is_syncopated


def _beam(bar: Span, values: list[tuple[Value, bool]]) -> None:
    """Beam a bar's (value, is_rest): within each beat or longer tuplet, and four plain eighths within half a bar."""
    tuplets = {(value.tuplet.start, value.tuplet.stop) for value, _ in values if value.tuplet}
    dotted_quarter = 3 * QUARTER // 2

    def groups(span: Span) -> Iterator[list[tuple[Value, bool]]]:
        inside = [(value, is_rest) for value, is_rest in values if span.start <= value.start < span.stop]
        eighths = [value.stop - value.start == QUARTER // 2 and not is_rest for value, is_rest in inside]
        one_beat = span.length <= (dotted_quarter if len(span.units) == 1 else min(span.units[0], dotted_quarter))
        four_eighths = span.length == 2 * QUARTER and span.units[-1] >= QUARTER and eighths == [True] * 4
        if one_beat or four_eighths or (span.start, span.stop) in tuplets:
            yield inside
        else:
            for child in span.children():
                yield from groups(child)

    for group in groups(bar):
        for beamed, members in groupby(group, key=lambda member: member[0].flags > 0 and not member[1]):
            if beamed:
                join_beams([value for value, _ in members])


def join_beams(run: list[Value]) -> None:
    """Give flagged values that follow one another their beams. One alone keeps its flags."""
    if len(run) < 2:
        return
    flags = [0, *(value.flags for value in run), 0]
    for place, value in enumerate(run):
        # A beam that neither neighbour has is a hook. It points back at the end of the run, or to a dotted note.
        points_back = place == len(run) - 1 or (place > 0 and run[place - 1].dots)
        hook = "backward hook" if points_back else "forward hook"
        words = {(True, True): "continue", (False, True): "begin", (True, False): "end", (False, False): hook}
        for level in range(value.flags):
            previous_has_it = flags[place] > level
            next_has_it = flags[place + 2] > level
            value.beams.append(words[previous_has_it, next_has_it])
