"""The metrical tree of a bar, and of a tuplet. Times are ticks from the bar line."""

from itertools import pairwise
from typing import NamedTuple

from mtlm.music import Meter

QUARTER = 10080
"""Ticks in a quarter note: 128ths, and their thirds, fifths, sevenths and ninths, are whole numbers."""

SHORTEST = QUARTER // 32
"""Ticks in a 128th note."""


class Span(NamedTuple):
    """A node of the tree, from tick `start` to `stop`.

    `units` are the lengths of the beat and, if that is dotted, of its third. A span divides into the first of them that
    is shorter than itself, or else in half.

    In a tuplet, `actual` units take the time of `normal` ones.
    """

    start: int
    stop: int
    units: tuple[int, ...]
    actual: int = 1
    normal: int = 1

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def is_tuplet(self) -> bool:
        return self.actual != self.normal

    @property
    def is_dotted_beat(self) -> bool:
        return len(self.units) == 2 and self.length == self.units[0]

    def written(self, ticks: int) -> float:
        """The written length, in 128ths, of so many `ticks` of this span."""
        return ticks * self.actual / (self.normal * SHORTEST)

    def children(self) -> list["Span"]:
        """Its two or three units; or, if it has more, two halves of which the first may have one unit more."""
        unit = next((unit for unit in self.units if unit < self.length), self.length // 2)
        count = self.length // unit
        cuts = range(count + 1) if count <= 3 else (0, (count + 1) // 2, count)
        return [self._replace(start=self.start + a * unit, stop=self.start + b * unit) for a, b in pairwise(cuts)]


def bar_span(meter: Meter) -> Span:
    """The root of a bar's tree."""
    unit = 4 * QUARTER // meter.denominator
    compound = meter.numerator % 3 == 0 and (meter.numerator > 3 or meter.denominator >= 8)
    return Span(0, meter.numerator * unit, (3 * unit, unit) if compound else (unit,))
