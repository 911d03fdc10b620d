"""Where an unpitched sound goes: a General MIDI drum key, and a place on the percussion staff."""

import re
from collections.abc import Iterable
from itertools import cycle
from typing import NamedTuple


class Drum(NamedTuple):
    """A General MIDI key with its name, the treble-clef line or space on which it is written, and its note head."""

    key: int
    name: str
    position: str
    head: str = "normal"


_KIT = (
    Drum(35, "acoustic bass drum", "E4"),
    Drum(36, "bass drum", "F4"),
    Drum(37, "side stick", "C5", "x"),
    Drum(38, "snare", "C5"),
    Drum(39, "hand clap", "B4", "x"),
    Drum(40, "electric snare", "C5"),
    Drum(41, "low floor tom", "A4"),
    Drum(42, "closed hi-hat", "G5", "x"),
    Drum(43, "high floor tom", "A4"),
    Drum(44, "pedal hi-hat", "D4", "x"),
    Drum(45, "low tom", "B4"),
    Drum(46, "open hi-hat", "G5", "circle-x"),
    Drum(47, "low-mid tom", "D5"),
    Drum(48, "high-mid tom", "E5"),
    Drum(49, "crash cymbal", "A5", "x"),
    Drum(50, "high tom", "F5"),
    Drum(51, "ride cymbal", "F5", "x"),
    Drum(52, "china cymbal", "B5", "circle-x"),
    Drum(53, "ride bell", "F5", "diamond"),
    Drum(54, "tambourine", "D5", "x"),
    Drum(55, "splash cymbal", "B5", "diamond"),
    Drum(56, "cowbell", "E5", "x"),
    Drum(57, "second crash cymbal", "B5", "x"),
    Drum(58, "vibraslap", "A4", "diamond"),
    Drum(59, "second ride cymbal", "F5", "x"),
)
_LATIN_NAMES = (
    *("high bongo", "low bongo", "muted high conga", "open high conga", "low conga", "high timbale", "low timbale"),
    *("high agogo", "low agogo", "cabasa", "maracas", "short whistle", "long whistle", "short guiro", "long guiro"),
    *("claves", "high wood block", "low wood block", "muted cuica", "open cuica", "muted triangle", "open triangle"),
    *("shaker", "jingle bells", "bell tree", "castanets", "muted surdo", "open surdo"),
)
_LATIN_PLACES = cycle(("B4", "G4", "E5", "E4", "F5", "D4", "G5"))
_LATIN = [Drum(key, name, next(_LATIN_PLACES), "triangle") for key, name in enumerate(_LATIN_NAMES, 60)]
_FREE = _LATIN[:22]
"""For sounds of any other name: those of General MIDI's first level, which every player has."""

DRUMS = {drum.key: drum for drum in (*_KIT, *_LATIN)}
"""By key."""
_BY_NAME = {drum.name: drum for drum in DRUMS.values()}

# The key for a pattern for a word of a sound's name. The first that matches wins.
_PATTERNS = {
    r"kick|bass.?drum|bd": 36,
    r"rim|rimshot|stick": 37,
    r"snare|sd": 38,
    r"clap|handclap": 39,
    r"open.?(hi.?)?hat|(hi.?)?hat.?open": 46,
    r"(hi.?)?hat|hh": 42,
    r"floor.?tom|low.?tom": 41,
    r"tom": 47,
    r"ride": 51,
    r"crash|cymbal": 49,
    r"tambourine": 54,
    r"cowbell": 56,
}


def assign_drums(sounds: Iterable[str | None]) -> dict[str | None, Drum]:
    """A drum for each distinct sound: the one that its name says, or else the next that is free."""
    named = {sound: named_drum(sound or "") for sound in sorted(set(sounds), key=str)}
    free = cycle([drum for drum in _FREE if drum not in named.values()] or _FREE)
    return {sound: drum or next(free) for sound, drum in named.items()}


def named_drum(name: str) -> Drum | None:
    """The drum that a sound's or a track's `name` says, if any."""
    name = name.casefold()
    keys = (key for words, key in _PATTERNS.items() if re.search(rf"(?<![a-z])({words})s?(?![a-z])", name))
    return _BY_NAME.get(name) or next((DRUMS[key] for key in keys), None)
