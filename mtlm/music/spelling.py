"""Pitch spelling: letter names and accidentals, from and to MIDI numbers.

A name is a *place* on the line of fifths: F is -1, C is 0, G is 1, and a sharp adds 7. Places 12 apart sound the same.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtlm.music.key import LOG_SHARES

_LETTERS = "FCGDAEB"
_SIGNS = {"#": 1, "♯": 1, "s": 1, "x": 2, "𝄪": 2, "b": -1, "♭": -1, "𝄫": -2, "n": 0, "♮": 0}
_NEIGHBOURS = 8
"""The notes on each side whose names draw a note's name towards them."""
_CENTRE = 2.0
"""Fifths from a signature's major tonic up to the centre of its notes."""
_LEADING = 1.5
"""Fifths by which a move of a semitone shifts that centre: sharpwards if it rises."""
_PASSES = 3
"""How often all names are chosen, each time from the neighbours' last names."""

# Chosen on the 81 piano performances of docs/results.md, and on the voices of a fifth of the OpenScore Lieder.
_KEY_REACH = 16
"""The notes on each side from which the local key is estimated."""
_KEY_EVIDENCE = 0.15
"""The factor on their log likelihood, since they are not independent."""
_KEY_DISTANCE = 0.5
"""Nats for each fifth between a local key's signature and the written one."""
_IN_KEY = 6.0
"""Fifths of distance that a name is spared if it belongs to the local key."""


class Spelling(NamedTuple):
    """A letter, its sharps (positive) or flats (negative), and the letter's octave: B#3 sounds as C4."""

    step: str
    alter: int
    octave: int

    @property
    def pitch(self) -> int:
        """The MIDI number."""
        return 12 * (self.octave + 1) + 7 * place_of(self.step) % 12 + self.alter

    def __str__(self) -> str:
        return f"{self.step}{'#' * self.alter}{'b' * -self.alter}{self.octave}"


def place_of(letter: str, alter: int = 0) -> int:
    """The place of a capital letter with its sharps (positive) or flats (negative)."""
    return _LETTERS.index(letter) - 1 + 7 * alter


def name_of(place: int) -> tuple[str, int]:
    """The letter of a place, and its sharps (positive) or flats (negative).

    Example:
        >>> name_of(6), name_of(place_of("B", -1))
        (('F', 1), ('B', -1))
    """
    alter, letter = divmod(place + 1, 7)
    return _LETTERS[letter], alter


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
    return (fifths + 5 - place_of(step)) // 7


def neighbours(pitch: int, fifths: int) -> tuple[int, int]:
    """The nearest MIDI numbers below and above `pitch` in a key signature's scale, as far as there are any."""

    def in_scale(other: int) -> bool:
        return (7 * other - fifths + 1) % 12 < 7

    below = pitch - (1 if in_scale(pitch - 1) else 2)
    above = pitch + (1 if in_scale(pitch + 1) else 2)
    return max(0, below), min(127, above)


def spell(pitches: Sequence[int], fifths: int) -> list[Spelling]:
    """Spell MIDI numbers, given in order of time, under a key signature.

    A note takes the name that lies closest, on the line of fifths, to the key and to the notes around it. A chromatic
    note that moves on by a semitone leans to the name that makes the move a step: C# to D, but Db to C. Above
    all it leans to its name in the key of its passage, which in a minor key has the leading note: B#, and not C.
    """
    if not len(pitches):
        return []
    pitch = np.asarray(pitches)
    flattest = fifths + (7 * pitch - fifths + 16) % 12 - 16
    names = flattest + 12 * np.arange(3)[:, None]  # [3, N]: three places that sound as each pitch

    # Rules, whose costs outweigh any distance.
    has_triple_sign = (names < -15) | (names > 19)
    in_scale = np.abs(names - fifths - 2) <= 3
    under_octave_0 = (pitch >= 12) & (pitch - (names + 1) // 7 < 12)  # Notation has no such octave for a B#.

    window = np.concatenate([np.ones(_NEIGHBOURS), [0], np.ones(_NEIGHBOURS)])

    def neighbour_sum(values: np.ndarray) -> np.ndarray:
        return np.convolve(values, window)[_NEIGHBOURS:-_NEIGHBOURS]

    neighbour_count = np.maximum(neighbour_sum(np.ones(len(pitch))), 1)
    move = _next_semitone(pitch)
    in_key = _in_local_key(names, pitch, fifths)
    home = fifths + _CENTRE
    centre = np.full(len(pitch), home)
    for _ in range(_PASSES):
        distance = np.abs(names - centre - _LEADING * move) - _IN_KEY * in_key
        cost = distance + 100 * has_triple_sign - 100 * in_scale + 1000 * under_octave_0
        place = names[cost.argmin(0), np.arange(len(pitch))]
        centre = home + neighbour_sum(place - home) / neighbour_count

    rows = zip(map(name_of, place.tolist()), pitch.tolist(), strict=True)
    return [Spelling(letter, alter, (number - alter) // 12 - 1) for (letter, alter), number in rows]


def _in_local_key(names: np.ndarray, pitch: np.ndarray, fifths: int) -> np.ndarray:
    """[3, N]: the probability that each of `names` [3, N] is in the key around its note, under the signature `fifths`.

    A minor key has its raised sixth and its leading note besides those of its signature.
    """
    # The 24 keys of `LOG_SHARES`, each with the one of its signatures that is nearest to the written one.
    is_minor = np.arange(24) >= 12
    signature = fifths + (7 * (np.arange(24) + 3 * is_minor) - fifths + 6) % 12 - 6

    totals = np.cumsum(np.pad(LOG_SHARES.T[pitch % 12], ((_KEY_REACH + 1, _KEY_REACH), (0, 0))), 0)
    log_likelihood = totals[2 * _KEY_REACH + 1 :] - totals[: len(pitch)]  # [N, 24]
    log_weight = _KEY_EVIDENCE * log_likelihood - _KEY_DISTANCE * np.abs(signature - fifths)
    weight = np.exp(log_weight - log_weight.max(1, keepdims=True))

    degree = names[..., None] - signature  # [3, N, 24], in fifths above the signature's major tonic
    belongs = ((degree >= -1) & (degree <= 5)) | (is_minor & ((degree == 6) | (degree == 8)))
    return (belongs * weight).sum(-1) / weight.sum(-1)


def _next_semitone(pitch: np.ndarray, reach: int = 6) -> np.ndarray:
    """[N]: 1 or -1 where the next note within a tone, among `reach` notes, is a semitone above or below; else 0."""
    move = np.zeros(len(pitch))
    for distance in range(min(reach, len(pitch) - 1), 0, -1):  # The nearest is written last.
        step = pitch[distance:] - pitch[:-distance]
        near = (step != 0) & (np.abs(step) <= 2)
        move[:-distance] = np.where(near, np.where(np.abs(step) == 1, step, 0), move[:-distance])
    return move
