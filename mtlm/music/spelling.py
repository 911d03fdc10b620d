"""Letter names and accidentals, from and to MIDI numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_LETTERS = "FCGDAEB"
_SIGNS = {"#": 1, "♯": 1, "s": 1, "x": 2, "𝄪": 2, "b": -1, "♭": -1, "𝄫": -2, "n": 0, "♮": 0}
_NEIGHBOURS = 8  # On each side.
# In fifths: how far a signature's notes centre above its major tonic, and how far a move by a semitone shifts that.
_CENTRE = 2.0
_LEADING = 1.5


class Spelling(NamedTuple):
    """A letter, its sharps (positive) or flats (negative), and the letter's octave: B#3 sounds as C4."""

    step: str
    alter: int
    octave: int

    @property
    def pitch(self) -> int:
        """The MIDI number."""
        return 12 * (self.octave + 1) + 7 * (_LETTERS.index(self.step) - 1) % 12 + self.alter

    def __str__(self) -> str:
        return f"{self.step}{'#' * self.alter}{'b' * -self.alter}{self.octave}"


def named_pitch(letter: str, signs: str, octave: int) -> int:
    """The MIDI number of a letter in either case, its accidentals and its octave. An unknown sign is a `LookupError`.

    Example:
        >>> named_pitch("C", "", 4), named_pitch("f", "♯", 3), named_pitch("B", "bb", -1)
        (60, 54, 9)
    """
    if len(letter) != 1 or letter.upper() not in _LETTERS:
        raise LookupError(f"{letter!r} is not a note's letter")
    return Spelling(letter.upper(), sum(_SIGNS[sign] for sign in signs.lower()), octave).pitch


def signature_alter(step: str, fifths: int) -> int:
    """What a key signature does to a letter: 1, 0 or -1."""
    return (fifths + 6 - _LETTERS.index(step)) // 7


def neighbours(pitch: int, fifths: int) -> tuple[int, int]:
    """The nearest MIDI numbers below and above `pitch` in a key signature's scale, as far as there are any."""
    below, above = (pitch + way * (1 if (7 * (pitch + way) - fifths + 1) % 12 < 7 else 2) for way in (-1, 1))
    return max(0, below), min(127, above)


def spell(pitches: Sequence[int], fifths: int) -> list[Spelling]:
    """Spell MIDI numbers, given in order of time, under a key signature.

    A note takes the name that lies closest, on the line of fifths, to the key and to the notes around it. A chromatic
    note that moves on by a semitone leans to the name that makes the move a step: C# to D, but Db to C.
    """
    if not len(pitches):
        return []
    pitch = np.asarray(pitches)
    names = fifths + (7 * pitch - fifths + 16) % 12 - 16 + 12 * np.arange(3)[:, None]  # [3, N] places; C is 0, G is 1
    window = np.concatenate([np.ones(_NEIGHBOURS), [0], np.ones(_NEIGHBOURS)])
    count = np.convolve(np.ones(len(pitch)), window)[_NEIGHBOURS:-_NEIGHBOURS]
    home = fifths + _CENTRE
    move = _next_semitone(pitch)
    centre = np.full(len(pitch), home)
    for _ in range(3):
        cost = np.abs(names - centre - _LEADING * move) + 100 * ((names < -15) | (names > 19))
        cost -= 100 * (np.abs(names - fifths - 2) <= 3)  # A note of the signature's scale keeps its name.
        cost += 1000 * ((pitch >= 12) & (pitch - (names + 1) // 7 < 12))  # Notation has no octave under 0 for a B#.
        place = names[cost.argmin(0), np.arange(len(pitch))]
        around = np.convolve(place - home, window)[_NEIGHBOURS:-_NEIGHBOURS] / np.maximum(count, 1)
        centre = home + around
    alters = (place + 1) // 7
    rows = zip(((place + 1) % 7).tolist(), alters.tolist(), ((pitch - alters) // 12 - 1).tolist(), strict=True)
    return [Spelling(_LETTERS[letter], alter, octave) for letter, alter, octave in rows]


def _next_semitone(pitch: np.ndarray, reach: int = 6) -> np.ndarray:
    """1 or -1 where the next note within a tone lies a semitone above or below, and otherwise 0."""
    move = np.zeros(len(pitch))
    for distance in range(min(reach, len(pitch) - 1), 0, -1):
        step = pitch[distance:] - pitch[:-distance]
        near = (step != 0) & (np.abs(step) <= 2)
        move[:-distance] = np.where(near, np.where(np.abs(step) == 1, step, 0), move[:-distance])
    return move
