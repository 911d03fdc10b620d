"""Written dynamics and hairpins as MIDI velocities."""

from bisect import bisect_left
from collections.abc import Iterable
from xml.etree.ElementTree import Element

import numpy as np

_LEVELS = {"pppp": 10, "ppp": 16, "pp": 33, "p": 49, "mp": 64, "mf": 80, "f": 96, "ff": 112, "fff": 126, "ffff": 127}
_LEVELS |= {"fp": 49, "sfp": 49, "sfzp": 49, "sfpp": 33}  # What is left after the accent.
_ACCENTS = {"sf", "sfz", "sffz", "fz", "rf", "rfz", "fp", "sfp", "sfzp", "sfpp"}
_STEP = 16  # From one dynamic to the next, and the effect of a hairpin that leads to none.
_REACH = 2.0  # A dynamic this many quarter notes after a hairpin is still its goal.
_INSTANT = 1e-4


class Dynamics:
    """The loudness that a part's <direction> elements ask for, given with their score times.

    Attributes:
        accents: the score time and the staff of each sforzando.
    """

    def __init__(self, directions: Iterable[tuple[float, Element]]) -> None:
        self.accents: set[tuple[float, str]] = set()
        self._levels: dict[float, int] = {}
        self._hairpins: dict[float, tuple[float, int]] = {}
        opened: dict[str, tuple[float, int]] = {}
        for time, direction in sorted(directions, key=lambda d: (d[0], d[1].find("*/wedge[@type='stop']") is None)):
            for sign in direction.findall("direction-type/dynamics/*"):
                if sign.tag in _LEVELS:
                    self._levels[time] = _LEVELS[sign.tag]
                if sign.tag in _ACCENTS:
                    self.accents.add((time, direction.findtext("staff", "1").strip()))
            for wedge in direction.iter("wedge"):
                kind, number = wedge.get("type"), wedge.get("number", "1")
                if kind in ("crescendo", "diminuendo"):
                    opened[number] = (time, 1 if kind == "crescendo" else -1)
                elif kind == "stop" and number in opened:
                    start, slope = opened.pop(number)
                    self._hairpins[start] = (time, slope)

    def velocities(self, times: list[float]) -> list[int] | None:
        """The velocity at each score time, or None if the part has no dynamics."""
        if not self._levels and not self._hairpins:
            return None
        marked = sorted(self._levels)
        stated = level = self._levels[marked[0]] if marked else _LEVELS["mp"]
        curve = [(-1.0, level)]
        for time in sorted({*marked, *self._hairpins}):
            if time in self._levels:
                curve.append((max(curve[-1][0], time - _INSTANT), level))
                stated = level = self._levels[time]
                curve.append((time, level))
            if time in self._hairpins and time >= curve[-1][0]:
                stop, slope = self._hairpins[time]
                curve.append((time, level))
                # Hairpins with no dynamic between them must not drift to silence.
                goal = min(max(level + slope * _STEP, stated - _STEP, 10), stated + 2 * _STEP, 127)
                if (index := bisect_left(marked, time + _INSTANT)) < len(marked) and marked[index] <= stop + _REACH:
                    stop, named = min(stop, marked[index] - _INSTANT), self._levels[marked[index]]
                    goal = named if (named - level) * slope > 0 else goal
                curve.append((stop, level := goal))
        places, levels = zip(*curve, strict=True)
        return [round(value) for value in np.interp(times, places, levels).tolist()]
