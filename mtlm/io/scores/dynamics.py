"""Written dynamics and hairpins as MIDI velocities. Times are in quarter notes."""

from bisect import bisect_left
from collections.abc import Iterable
from xml.etree.ElementTree import Element

import numpy as np

# The velocities and the thresholds here were set by hand.
_LEVELS = {"pppp": 10, "ppp": 16, "pp": 33, "p": 49, "mp": 64, "mf": 80, "f": 96, "ff": 112, "fff": 126, "ffff": 127}
_LEVELS |= {"fp": 49, "sfp": 49, "sfzp": 49, "sfpp": 33}  # What is left after the accent.
_ACCENTS = {"sf", "sfz", "sffz", "fz", "rf", "rfz", "fp", "sfp", "sfzp", "sfpp"}
_STEP = 16  # From one dynamic to the next, and the effect of a hairpin that leads to none.
_REACH = 2.0  # A dynamic this many quarter notes after a hairpin is still its goal.
_INSTANT = 1e-4  # The time in which the velocity jumps to a new dynamic.


class Dynamics:
    """The loudness that a part's <direction> elements ask for, given with their score times.

    Attributes:
        accents: the score time and the staff of each sforzando.
    """

    def __init__(self, directions: Iterable[tuple[float, Element]]) -> None:
        self.accents: set[tuple[float, str]] = set()
        self._levels: dict[float, int] = {}  # by time: a dynamic's velocity
        self._hairpins: dict[float, tuple[float, int]] = {}  # by start: the stop, and +1 (louder) or -1

        opened: dict[str, tuple[float, int]] = {}  # by a hairpin's number: its start and its slope
        for time, direction in sorted(directions, key=_stops_first):
            for sign in direction.findall("direction-type/dynamics/*"):
                if sign.tag in _LEVELS:
                    self._levels[time] = _LEVELS[sign.tag]
                if sign.tag in _ACCENTS:
                    self.accents.add((time, direction.findtext("staff", "1").strip()))
            for wedge in direction.iter("wedge"):
                kind = wedge.get("type")
                number = wedge.get("number", "1")
                if kind in ("crescendo", "diminuendo"):
                    opened[number] = (time, 1 if kind == "crescendo" else -1)
                elif kind == "stop" and number in opened:
                    start, slope = opened.pop(number)
                    self._hairpins[start] = (time, slope)

    def velocities(self, times: list[float]) -> list[int] | None:
        """The velocity at each score time, or None if the part has no dynamics."""
        if not self._levels and not self._hairpins:
            return None
        corner_times, levels = zip(*self._curve(), strict=True)
        return [round(value) for value in np.interp(times, corner_times, levels).tolist()]

    def _curve(self) -> list[tuple[float, int]]:
        """The corners (time, velocity) of a piecewise linear curve: a step at each dynamic, a ramp in each hairpin."""
        marked = sorted(self._levels)
        stated = self._levels[marked[0]] if marked else _LEVELS["mp"]  # the last dynamic
        level = stated  # where the hairpins since have led
        curve = [(-1.0, level)]
        for time in sorted({*marked, *self._hairpins}):
            if time in self._levels:
                curve.append((max(curve[-1][0], time - _INSTANT), level))
                stated = level = self._levels[time]
                curve.append((time, level))

            if time in self._hairpins and time >= curve[-1][0]:
                stop, slope = self._hairpins[time]
                # Hairpins with no dynamic between them must not drift to silence.
                lowest = max(stated - _STEP, _LEVELS["pppp"])
                highest = min(stated + 2 * _STEP, _LEVELS["ffff"])
                goal = min(max(level + slope * _STEP, lowest), highest)

                # A dynamic that soon follows ends the hairpin, and is its goal if it lies that way.
                index = bisect_left(marked, time + _INSTANT)
                if index < len(marked) and marked[index] <= stop + _REACH:
                    stop = min(stop, marked[index] - _INSTANT)
                    following = self._levels[marked[index]]
                    if (following - level) * slope > 0:
                        goal = following
                curve += [(time, level), (stop, goal)]
                level = goal
        return curve


def _stops_first(timed: tuple[float, Element]) -> tuple[float, bool]:
    """A sort key by time, under which one hairpin stops before the next starts."""
    time, direction = timed
    return time, direction.find("*/wedge[@type='stop']") is None
