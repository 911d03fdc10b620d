"""One voice's bar as note values, triplets and beams that show the beat. Times are ticks from the bar line."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby, pairwise
from typing import NamedTuple

from mtlm.music import Meter

QUARTER = 48
"""Ticks in a quarter note. A 64th is 3, so a time that 3 does not divide needs a triplet."""

_TYPES = ("128th", "64th", "32nd", "16th", "eighth", "quarter", "half", "whole", "breve")
# By twice the ticks of the value outside a triplet, since a 128th is a tick and a half: the type, and the dots.
_VALUES = {3 << n: (n, 0) for n in range(len(_TYPES))} | {9 << n: (n + 1, 1) for n in range(len(_TYPES) - 1)}


class _Span(NamedTuple):
    """A node of the metrical tree. It divides into units of the first of `units` that is shorter, or else in half."""

    start: int
    stop: int
    units: tuple[int, ...]
    is_triplet: bool = False

    @property
    def length(self) -> int:
        return self.stop - self.start

    def children(self) -> list["_Span"]:
        unit = next((unit for unit in self.units if unit < self.length), self.length // 2)
        count = self.length // unit
        cuts = range(count + 1) if count <= 3 else (0, (count + 1) // 2, count)
        return [self._replace(start=self.start + a * unit, stop=self.start + b * unit) for a, b in pairwise(cuts)]


@dataclass(frozen=True)
class Value:
    """One written note or rest.

    Attributes:
        start, stop: its ticks.
        triplet: the first and last tick of the triplet that it lies in.
        beams: MusicXML's word for each of its beams, the outermost first.
    """

    start: int
    stop: int
    triplet: tuple[int, int] | None = None
    beams: list[str] = field(default_factory=list, compare=False)

    @property
    def _written(self) -> tuple[int, int]:
        return _VALUES[(self.stop - self.start) * (3 if self.triplet else 2)]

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
    def triplet_type(self) -> str:
        """The value of which the triplet holds three."""
        assert self.triplet is not None
        return _TYPES[_VALUES[self.triplet[1] - self.triplet[0]][0]]


Sounds = tuple[tuple[int, int, bool], ...]
"""Stretches (start, stop, is_rest) that fill a bar without gaps."""


@lru_cache(maxsize=4096)
def write_values(meter: Meter, sounds: Sounds) -> tuple[tuple[Value, ...], ...]:
    """The values of each stretch; those of a note are to be tied."""
    unit = 4 * QUARTER // meter.denominator
    compound = meter.numerator % 3 == 0 and (meter.numerator > 3 or meter.denominator >= 8)
    bar = _Span(0, meter.numerator * unit, (3 * unit, unit) if compound else (unit,))
    triplets = _choose_triplets(bar, sounds)
    values = tuple(tuple(_write(sound, bar, triplets)) for sound in sounds)
    _beam(bar, [(value, sound[2]) for sound, written in zip(sounds, values, strict=True) for value in written])
    return values


def _choose_triplets(span: _Span, sounds: Sounds) -> list[_Span]:
    """The triplets, never nested, that write `span` with the fewest symbols."""
    sounds = tuple(
        (max(a, span.start), min(b, span.stop), rest) for a, b, rest in sounds if a < span.stop and b > span.start
    )
    inner = [start for start, _, _ in sounds[1:]]
    if all(tick % 3 == 0 for tick in inner):
        return []
    third = span.length // 3
    whole = [_Span(span.start, span.stop, (third,), is_triplet=True)]
    if span.length == 3:
        return whole
    parts = [triplet for child in span.children() for triplet in _choose_triplets(child, sounds)]
    # Across beats, only plain thirds read well.
    hides_beat = span.length > QUARTER and any((tick - span.start) % third for tick in inner)
    if third & (third - 1) or hides_beat or span.length > 4 * QUARTER:
        return parts

    def cost(triplets: list[_Span]) -> float:
        values = [value for sound in sounds for value in _write(sound, span, triplets)]
        uneven = {v.triplet for v in values if v.triplet and 3 * (v.stop - v.start) != v.triplet[1] - v.triplet[0]}
        return len(values) + 0.1 * len(uneven)

    return min(parts, whole, key=cost)


def _write(sound: tuple[int, int, bool], bar: _Span, triplets: list[_Span]) -> Iterator[Value]:
    start, stop, is_rest = sound
    edges = {tick for triplet in triplets for tick in (triplet.start, triplet.stop) if start < tick < stop}
    for left, right in pairwise(sorted({start, stop} | edges)):
        triplet = next((triplet for triplet in triplets if triplet.start <= left < triplet.stop), None)
        for piece in _split(left, right, is_rest, triplet or bar):
            yield Value(*piece, None if triplet is None else (triplet.start, triplet.stop))


def _split(start: int, stop: int, is_rest: bool, span: _Span) -> Iterator[tuple[int, int]]:
    """Cut a stretch of `span` at its strongest beats until each piece is one symbol."""

    def is_value(ticks: int) -> bool:
        return ticks * (3 if span.is_triplet else 2) in _VALUES

    if (start, stop) == (span.start, span.stop) and is_value(span.length):
        yield start, stop
        return
    children = span.children()
    for place, child in enumerate(children):
        if not child.start <= start < min(stop, child.stop):
            continue
        if stop > child.stop:
            end = min(stop, children[place + 1].stop)
            if is_value(end - start) and _may_cross(start, end, is_rest, children, place):
                yield start, end
                start = end
                continue
        yield from _split(start, min(stop, child.stop), is_rest, child)
        start = child.stop


def _may_cross(start: int, stop: int, is_rest: bool, children: list[_Span], place: int) -> bool:
    """Whether one symbol may run from child `place` into the next."""
    left, right = children[place : place + 2]
    if left.length != right.length:
        return False
    if (start, stop) == (left.start, right.stop):
        return not is_rest or left.is_triplet or (place == 0 and len(left.units) == 2)
    half = left.length / 2
    if left.length % 9 == 0:  # Dotted beats are never crossed off the beat.
        return False
    dotted = (start, stop) == (left.start, right.start + half)
    if is_rest:
        return dotted and len(children) == 2 and left.length < QUARTER
    syncopated = start == left.start + half and (stop == right.start + half or (stop == right.stop and place == 0))
    return dotted or syncopated


def _beam(bar: _Span, values: list[tuple[Value, bool]]) -> None:
    """Join flagged notes within each beat, and four plain eighths within half a bar."""

    def groups(span: _Span) -> Iterator[list[tuple[Value, bool]]]:
        inside = [(value, is_rest) for value, is_rest in values if span.start <= value.start < span.stop]
        eighths = [value.stop - value.start == QUARTER // 2 and not is_rest for value, is_rest in inside]
        one_beat = span.length <= (3 * QUARTER // 2 if len(span.units) == 1 else min(span.units[0], 3 * QUARTER // 2))
        if one_beat or (span.length == 2 * QUARTER and span.units[-1] >= QUARTER and eighths == [True] * 4):
            yield inside
        else:
            for child in span.children():
                yield from groups(child)

    for group in groups(bar):
        for beamed, members in groupby(group, key=lambda member: member[0].flags > 0 and not member[1]):
            run = [value for value, _ in members]
            if not beamed or len(run) < 2:
                continue
            flags = [0, *(value.flags for value in run), 0]
            for place, value in enumerate(run):
                hook = "backward hook" if place == len(run) - 1 or (place and run[place - 1].dots) else "forward hook"
                words = {(True, True): "continue", (False, True): "begin", (True, False): "end", (False, False): hook}
                value.beams.extend(words[flags[place] > n, flags[place + 2] > n] for n in range(value.flags))
