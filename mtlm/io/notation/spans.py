"""The metrical tree of a bar, and of a tuplet. Times are ticks from the bar line."""

from itertools import pairwise
from typing import NamedTuple

from mtlm.music import Meter

QUARTER = 10080
"""Ticks in a quarter note: 128ths, and their thirds, fifths, sevenths and ninths, are whole numbers."""

SHORTEST = QUARTER // 32


class Span(NamedTuple):
    """A node of the tree. It divides into units of the first of `units` that is shorter, or else in half.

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
        """How long a stretch of this span looks, in 128ths."""
        return ticks * self.actual / (self.normal * SHORTEST)

    def children(self) -> list["Span"]:
        unit = next((unit for unit in self.units if unit < self.length), self.length // 2)
        count = self.length // unit
        cuts = range(count + 1) if count <= 3 else (0, (count + 1) // 2, count)
        return [self._replace(start=self.start + a * unit, stop=self.start + b * unit) for a, b in pairwise(cuts)]


def bar_span(meter: Meter) -> Span:
    """The root of a bar's tree."""
    unit = 4 * QUARTER // meter.denominator
    compound = meter.numerator % 3 == 0 and (meter.numerator > 3 or meter.denominator >= 8)
    return Span(0, meter.numerator * unit, (3 * unit, unit) if compound else (unit,))
