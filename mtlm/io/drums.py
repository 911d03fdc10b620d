"""Where an unpitched sound goes: a General MIDI drum key, and a place on the percussion staff."""

import re
from collections.abc import Iterable
from itertools import cycle
from typing import NamedTuple


class Drum(NamedTuple):
    """A General MIDI key, and the treble-clef line or space on which it is written."""

    key: int
    position: str
    crossed: bool = False
    """Whether its note head is a cross."""


# By a pattern for a word of the sound's name. The first that matches wins.
_NAMED = {
    r"kick|bass.?drum|bd": Drum(36, "F4"),
    r"rim|rimshot|stick": Drum(37, "C5", crossed=True),
    r"snare|sd": Drum(38, "C5"),
    r"clap|handclap": Drum(39, "B4", crossed=True),
    r"open.?(hi.?)?hat|(hi.?)?hat.?open": Drum(46, "A5", crossed=True),
    r"(hi.?)?hat|hh": Drum(42, "G5", crossed=True),
    r"floor.?tom|low.?tom": Drum(41, "A4"),
    r"tom": Drum(47, "D5"),
    r"ride": Drum(51, "F5", crossed=True),
    r"crash|cymbal": Drum(49, "B5", crossed=True),
    r"tambourine": Drum(54, "D5", crossed=True),
    r"cowbell": Drum(56, "E5", crossed=True),
}
# General MIDI's Latin percussion, for sounds of any other name.
_OTHERS = [Drum(key, place) for key, place in zip(range(60, 82), cycle(("B4", "G4", "E5", "E4", "F5", "D4", "G5")))]


def assign_drums(sounds: Iterable[str | None]) -> dict[str | None, Drum]:
    """A drum for each distinct sound: the one that its name says, or else the next that is free."""
    others = cycle(_OTHERS)
    drums = {}
    for sound in sorted(set(sounds), key=str):
        name = (sound or "").casefold()
        named = (drum for words, drum in _NAMED.items() if re.search(rf"(?<![a-z])({words})s?(?![a-z])", name))
        drums[sound] = next(named, None) or next(others)
    return drums
