"""Estimate a key from pitch-class profiles, find where a score's key signature changes, and parse keys by name.

There are 24 keys: the 12 major ones from C upwards, and then the 12 minor ones.
"""

import re
from typing import NamedTuple

import numpy as np
import torch

from mtlm.errors import InputError
from mtlm.music.meter import Meter
from mtlm.music.notes import Notes
from mtlm.music.transcription import Transcription

__all__ = ["Key", "Signatures", "estimate_key", "estimate_signatures", "parse_key"]

# The share of time spent on each degree, in semitones above the tonic.
_MAJOR = (0.21, 0.01, 0.12, 0.015, 0.15, 0.09, 0.02, 0.21, 0.02, 0.08, 0.015, 0.06)
_MINOR = (0.21, 0.015, 0.10, 0.13, 0.025, 0.09, 0.02, 0.21, 0.075, 0.025, 0.05, 0.05)
_NAME = re.compile(r"([a-g])[ -]?(#|♯|sharp|b|♭|flat|)[ :-]?(major|maj|minor|min|m|)", re.IGNORECASE)


class _Costs(NamedTuple):
    """The costs of a path of keys, in nats for the average note of one bar."""

    signature: float = 8.0  # A new home key.
    modulation: float = 0.7  # A new key under the same signature.
    second: float = 0.03  # A bar in the key of a second subject: the dominant, or the relative major.
    near: float = 0.2  # A bar in another key that is at most one accidental away.
    far: float = 0.6  # A bar in any other.
    opening: float = 1.5  # To start away from home.
    bass: float = 0.5  # To start on a bass note other than the tonic.


class Key(NamedTuple):
    """A signature in sharps (positive) or flats (negative), the tonic's pitch class (C is 0), and the mode."""

    fifths: int
    tonic: int
    is_minor: bool


# A semitone is 7 fifths, modulo 12, and a minor key has the signature of the major key 3 semitones above it.
_KEYS = [Key((7 * (tonic + 3 * minor) + 6) % 12 - 6, tonic, minor) for minor in (False, True) for tonic in range(12)]
LOG_SHARES = np.log([np.roll(_MINOR if key.is_minor else _MAJOR, key.tonic) for key in _KEYS])  # [key, pitch class]


class Signatures(NamedTuple):
    """The fields of these names in a `Transcription`."""

    key_fifths: int
    key_changes: tuple[tuple[float, int], ...]


def estimate_key(notes: Notes) -> Key:
    """The key under which the notes' pitch classes are most probable; C major if there are none."""
    notes = notes[notes.pitch >= 0].to("cpu")
    length = notes.offset_s - notes.onset_s if notes.score_duration_q is None else notes.score_duration_q
    weight = length.double().clamp(min=0.01).sqrt()
    counts = torch.zeros(12, dtype=torch.float64).index_add(0, notes.pitch % 12, weight)
    log_likelihood = LOG_SHARES @ counts.detach().numpy()  # [24]
    return _KEYS[int(log_likelihood.argmax())]


def estimate_signatures(score: Transcription) -> Signatures:
    """A score's first key signature, and the bar lines at which an engraver would change it.

    Each bar has a home key, which gives the signature, and a key of its own. To leave home is cheap, above all for the
    key of a second subject, and to move home is dear: it takes a long stay in another key, as in a trio or a minore.

    Args:
        score: notes with score times, and their metres. A `key_fifths` that it has is kept as the first signature.

    Example:
        >>> major, minor = [60, 64, 67, 62, 65, 69, 71, 72], [60, 63, 67, 62, 65, 68, 71, 72]
        >>> time, length = torch.arange(640) / 2, torch.full((640,), 0.5)
        >>> notes = Notes(time, time + length, torch.tensor(40 * major + 40 * minor), time, length)
        >>> estimate_signatures(Transcription(notes))
        Signatures(key_fifths=0, key_changes=((160.0, -3),))
    """
    notes = score.notes[score.notes.pitch >= 0].to("cpu")
    if notes.score_onset_q is None or notes.score_duration_q is None or not len(notes):
        return Signatures(estimate_key(notes).fifths if score.key_fifths is None else score.key_fifths, ())

    # The pitch classes of each bar that has notes. The margin keeps a downbeat from rounding into the bar before.
    onset_q = notes.score_onset_q.double().numpy() + 1e-3
    pitch = notes.pitch.numpy()
    lines, bar = np.unique(_bar_lines(score, onset_q), return_inverse=True)
    shares = np.zeros((len(lines), 12))
    np.add.at(shares, (bar, pitch % 12), notes.score_duration_q.clamp(0.01, 4).sqrt().numpy())
    # A bar of few notes, such as a pick-up, says little.
    shares /= np.maximum(shares.sum(1, keepdims=True), np.median(shares.sum(1)))

    first_full_bar = int(shares[0].sum() < 0.5)
    bass = pitch[bar <= first_full_bar].min()
    misfit = -shares @ LOG_SHARES.T  # [bars, 24]
    homes = _home_keys(misfit, bass % 12, score.key_fifths, _Costs())

    first = _KEYS[homes[0]].fifths if score.key_fifths is None else score.key_fifths
    current = first
    changes = []
    for line, home in zip(lines.tolist(), homes, strict=True):
        fifths = _KEYS[home].fifths
        if (fifths - current) % 12:
            # Six flats are six sharps after a key of sharps.
            current = 6 if fifths == -6 and current > 0 else fifths
            changes.append((line, current))
    return Signatures(first, tuple(changes))


def _bar_lines(score: Transcription, times: np.ndarray) -> np.ndarray:
    """[N]: the bar line before each of the score `times` [N], in quarter notes."""
    meters = [(0.0, score.meter or Meter(4, 4)), *sorted(score.meter_changes, key=lambda change: change[0])]
    starts, lengths = np.array([(at, meter.bar_q) for at, meter in meters]).T
    section = np.searchsorted(starts[1:], times)
    whole_bars = (times - starts[section]) // lengths[section]
    return starts[section] + whole_bars * lengths[section]


def _home_keys(misfit: np.ndarray, bass: int, first: int | None, costs: _Costs) -> list[int]:
    """Each bar's home key, by Viterbi over the pairs [home key, the bar's own key].

    Args:
        misfit: [bars, 24], the cost of each bar's notes in each key.
        bass: the pitch class of the opening's lowest note.
        first: the first signature, if it is known.
        costs: of the path.
    """
    fifths, tonic, minor = np.array(_KEYS).T
    keys = np.arange(24)

    # What a bar costs for being away from home: [home, own].
    at_home = np.eye(24, dtype=bool)
    sharper = (fifths - fifths[:, None] + 6) % 12 - 6
    is_second = np.where(minor[:, None], (sharper == 0) & (minor == 0), (sharper == 1) & (minor == 0))
    away = np.select([at_home, is_second, abs(sharper) <= 1], [0, costs.second, costs.near], costs.far)

    total = costs.opening * ~at_home + costs.bass * (tonic != bass)[:, None]  # [home, own]
    if first is not None:
        total[(fifths - first) % 12 != 0] = np.inf

    # The back pointers are a linked list of changes of home: (bar, the home before it, the change before that).
    changes: list[tuple[int, int, int]] = []
    last_change = np.full((24, 24), -1)
    for bar, bar_misfit in enumerate(misfit):
        best_own = total.argmin(1)
        best = total[keys, best_own]  # [home]
        best_change = last_change[keys, best_own]

        # Modulate under the same home key.
        modulated = best[:, None] + costs.modulation
        modulates = modulated < total
        total = np.where(modulates, modulated, total)
        last_change = np.where(modulates, best_change[:, None], last_change)

        # Move home, from the best pair of all.
        if bar:
            home = int(best.argmin())
            moved = best[home] + costs.signature
            moves = at_home & (moved < total)
            total[moves] = moved
            last_change[moves] = len(changes)
            changes.append((bar, home, best_change[home]))
        total = total + away + bar_misfit

    homes = [int(total.argmin()) // 24] * len(misfit)
    change = last_change.flat[total.argmin()]
    while change >= 0:
        bar, home, change = changes[change]
        homes[:bar] = [home] * bar
    return homes


def parse_key(text: str | int) -> int:
    """The signature of a key that is given by name, or as its number of sharps (positive) or flats (negative).

    A key is major unless it says otherwise, whatever the case of its letter. One with more than seven sharps or flats,
    such as D# major, gets the signature of the key that sounds the same.

    Example:
        >>> [parse_key(text) for text in ("Eb", "f# minor", "Bbm", "-3", "C sharp major")]
        [-3, 3, -5, -3, 7]
    """
    plain = " ".join(str(text).replace("\u2212", "-").split())
    if re.fullmatch(r"[-+]?[0-7]", plain):
        return int(plain)
    if (name := _NAME.fullmatch(plain)) is None:
        raise InputError(f"{text!r} is not a key: write it like Eb, F#m or 'c minor', or as -7 (flats) to 7 (sharps)")

    letter, sign, mode = name.groups()
    alter = 0 if not sign else 1 if sign.lower() in ("#", "♯", "sharp") else -1
    is_minor = mode == "m" or mode.lower().startswith("min")
    fifths = "FCGDAEB".index(letter.upper()) - 1 + 7 * alter - 3 * is_minor
    return fifths - 12 * (fifths > 7) + 12 * (fifths < -7)
