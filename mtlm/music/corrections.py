"""What a musician knows about a score at given times of the performance. A transcriber conditions on it.

Each correction has a form in words, which is both a line of a corrections file and, after `--`, a command's flag:

    bar-at 54.4             a bar starts at the onset nearest this time, in seconds
    meter-from 60.2 3/4     the metre from that time on
    tempo-from 60.2 90      the rough tempo, in quarter notes a minute
    key-from 60.2 Eb        the key
    staff-at 12.3 C4 2      the staff of the note of this pitch that starts nearest that time; 1 is the upper
    shortest 1/16           no written value is shorter than this share of a whole note
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from fractions import Fraction
from typing import Any

from mtlm.errors import InputError
from mtlm.music.key import parse_key
from mtlm.music.meter import Meter
from mtlm.music.spelling import named_pitch
from mtlm.music.tempo import check_tempo

FORMS = {
    "bar-at": ("SECONDS",),
    "meter-from": ("SECONDS", "3/4"),
    "tempo-from": ("SECONDS", "BPM"),
    "key-from": ("SECONDS", "KEY"),
    "staff-at": ("SECONDS", "PITCH", "STAFF"),
    "shortest": ("1/16",),
}
"""The words that follow each kind of correction."""

_PITCH = re.compile(r"([A-Ga-g])([#b♯♭]{0,2})(-?\d)")


@dataclass(frozen=True)
class Corrections:
    """Conditions on a score. Times are seconds of the performance. Each field is also an option of `transcribe`.

    Values may be given as text, as on the command line; they are parsed and put in order of time.

    Attributes:
        bars_at: times at whose nearest onsets bars start.
        meter_from: from each time on, a metre.
        tempo_from: from each time on, a rough tempo in quarter notes a minute.
        key_from: from each time on, a key, which is kept as its sharps (positive) or flats.
        staff_at: for each (time, pitch), the staff of the note of that pitch that starts nearest: 1 or 2.
        shortest: the shortest written value, as a share of a whole note: "1/16" or 0.0625.

    Example:
        >>> Corrections(bars_at=[54.4, 12], key_from={60: "Eb"}).lines()
        ['bar-at 12', 'bar-at 54.4', 'key-from 60 -3']
    """

    bars_at: Sequence[float] = ()
    meter_from: Mapping[float, Meter] = field(default_factory=dict)
    tempo_from: Mapping[float, float] = field(default_factory=dict)
    key_from: Mapping[float, int] = field(default_factory=dict)
    staff_at: Mapping[tuple[float, int], int] = field(default_factory=dict)
    shortest: Fraction | None = None

    def __post_init__(self) -> None:
        given: Any = self.bars_at.tolist() if hasattr(self.bars_at, "tolist") else self.bars_at
        bars_at = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        parsed = {
            "bars_at": tuple(sorted(set(map(_seconds, bars_at)))),
            "meter_from": _parsed("meter_from", self.meter_from, _seconds, Meter.parse),
            "tempo_from": _parsed("tempo_from", self.tempo_from, _seconds, _tempo),
            "key_from": _parsed("key_from", self.key_from, _seconds, parse_key),
            "staff_at": _parsed("staff_at", self.staff_at, _note, _staff),
            "shortest": None if self.shortest is None else _value(self.shortest),
        }
        for name, value in parsed.items():
            object.__setattr__(self, name, value)

    @classmethod
    def parse(cls, kind: str, words: Sequence[str]) -> "Corrections":
        """One correction from its form in words."""
        if kind not in FORMS:
            raise InputError(f"there is no correction {kind!r}; choose from {', '.join(FORMS)}")
        if kind == "key-from" and len(words) > 2:  # As in "c sharp minor".
            words = [words[0], " ".join(words[1:])]
        if len(words) != len(FORMS[kind]):
            raise InputError(f"write {kind} as: {kind} {' '.join(FORMS[kind])}")

        first, *others = words
        given: dict[str, Any]
        if kind == "bar-at":
            given = {"bars_at": [first]}
        elif kind == "shortest":
            given = {"shortest": first}
        elif kind == "staff-at":
            given = {"staff_at": {(first, others[0]): others[1]}}
        else:
            given = {kind.replace("-", "_"): {first: others[0]}}
        return cls(**given)

    def lines(self) -> list[str]:
        """Each correction in words."""
        return [
            *(f"bar-at {time_s:.10g}" for time_s in self.bars_at),
            *(f"meter-from {time_s:.10g} {meter}" for time_s, meter in self.meter_from.items()),
            *(f"tempo-from {time_s:.10g} {tempo:g}" for time_s, tempo in self.tempo_from.items()),
            *(f"key-from {time_s:.10g} {fifths}" for time_s, fifths in self.key_from.items()),
            *(f"staff-at {time_s:.10g} {pitch} {staff}" for (time_s, pitch), staff in self.staff_at.items()),
            *([] if self.shortest is None else [f"shortest {self.shortest}"]),
        ]

    def __bool__(self) -> bool:
        return any(getattr(self, name) for name in OPTIONS)

    def __or__(self, later: "Corrections") -> "Corrections":
        """Both sets. Where they speak of the same time, the later one holds."""
        return Corrections(
            (*self.bars_at, *later.bars_at),
            {**self.meter_from, **later.meter_from},
            {**self.tempo_from, **later.tempo_from},
            {**self.key_from, **later.key_from},
            {**self.staff_at, **later.staff_at},
            later.shortest or self.shortest,
        )


OPTIONS = tuple(each.name for each in fields(Corrections))
"""The options of `transcribe` that are corrections."""


def _parsed(name: str, given: Any, parse_where: Any, parse_what: Any) -> dict[Any, Any]:
    """The mapping `given` with its keys and values parsed, in order of its keys."""
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict, not {given!r}; see mtlm.music.Corrections")
    parsed = {parse_where(where): parse_what(what) for where, what in given.items()}
    return dict(sorted(parsed.items(), key=lambda item: item[0]))


def _number(given: Any) -> float:
    """`given` as a float, with a point or a comma for its decimals, or NaN."""
    try:
        return float(given.replace(",", ".") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        return math.nan


def _seconds(given: Any) -> float:
    """A time as seconds, or as minutes and seconds like a player shows it."""
    clock = re.fullmatch(r"(\d+):([0-5]\d(?:[.,]\d*)?)", given) if isinstance(given, str) else None
    seconds = round(60 * int(clock[1]) + _number(clock[2]), 6) if clock else _number(given)
    if not 0 <= seconds < math.inf:
        raise InputError(f"{given!r} is not a time: give seconds from 0, such as 54.4 or 1:02.5")
    return seconds


def _tempo(given: Any) -> float:
    tempo = _number(given)
    check_tempo(tempo, str(given))
    return tempo


def _note(given: Any) -> tuple[float, int]:
    """A (time, pitch) pair, whose pitch is a MIDI number or a name."""
    if not isinstance(given, tuple) or len(given) != 2:
        raise InputError(f"a key of staff_at is a time and a pitch, such as (12.3, 'C4'), not {given!r}")
    time, pitch = given
    name = _PITCH.fullmatch(str(pitch))
    number = named_pitch(name[1], name[2], int(name[3])) if name else _number(pitch)
    if number not in range(128):
        raise InputError(f"{pitch!r} is not a pitch: give a name such as F#4, or a MIDI number")
    return _seconds(time), int(number)


def _staff(given: Any) -> int:
    if _number(given) not in (1, 2):
        raise InputError(f"a staff is 1 for the upper or 2 for the lower, not {given!r}")
    return int(_number(given))


def _value(given: Any) -> Fraction:
    """A note value as a share of a whole note."""
    for denominator in (1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64):
        if given == f"1/{denominator}" or math.isclose(_number(given) * denominator, 1, rel_tol=1e-3):
            return Fraction(1, denominator)
    raise InputError(f"{given!r} is not a note value: write it like 1/8, 1/16, or 1/12 for triplet 8ths")
