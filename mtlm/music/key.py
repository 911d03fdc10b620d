"""The key of a set of notes, the key signatures of a score, and keys by name."""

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
    """In nats for the average note of one bar."""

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


_KEYS = [Key((7 * (tonic + 3 * minor) + 6) % 12 - 6, tonic, minor) for minor in (False, True) for tonic in range(12)]
_LOG_SHARES = np.log([np.roll(_MINOR if key.is_minor else _MAJOR, key.tonic) for key in _KEYS])  # [key, pitch class]


class Signatures(NamedTuple):
    """The fields of these names in a `Transcription`."""

    key_fifths: int
    key_changes: tuple[tuple[float, int], ...]


def estimate_key(notes: Notes) -> Key:
    """The key under which the notes' pitch classes are most probable; C major if there are none."""
    notes = notes[notes.pitch >= 0].to("cpu")
    length = notes.offset_s - notes.onset_s if notes.score_duration_q is None else notes.score_duration_q
    counts = torch.zeros(12, dtype=torch.float64).index_add(0, notes.pitch % 12, length.double().clamp(min=0.01).sqrt())
    return _KEYS[int((_LOG_SHARES @ counts.detach().numpy()).argmax())]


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
    onset, pitch = notes.score_onset_q.double().numpy() + 1e-3, notes.pitch.numpy()
    lines, bar = np.unique(_bar_lines(score, onset), return_inverse=True)
    shares = np.zeros((len(lines), 12))
    np.add.at(shares, (bar, pitch % 12), notes.score_duration_q.clamp(0.01, 4).sqrt().numpy())
    # A bar of few notes, such as a pick-up, says little.
    shares /= np.maximum(shares.sum(1, keepdims=True), np.median(shares.sum(1)))
    bass = pitch[bar <= int(shares[0].sum() < 0.5)].min()
    homes = _home_keys(-shares @ _LOG_SHARES.T, bass % 12, score.key_fifths, _Costs())
    signatures = [_KEYS[homes[0]].fifths if score.key_fifths is None else score.key_fifths]
    changes = []
    for line, home in zip(lines.tolist(), homes, strict=True):
        if (_KEYS[home].fifths - signatures[-1]) % 12:
            # Six flats are six sharps after a key of sharps.
            signatures.append(6 if _KEYS[home].fifths == -6 and signatures[-1] > 0 else _KEYS[home].fifths)
            changes.append((line, signatures[-1]))
    return Signatures(signatures[0], tuple(changes))


def _bar_lines(score: Transcription, times: np.ndarray) -> np.ndarray:
    """The bar line before each score time."""
    meters = [(0.0, score.meter or Meter(4, 4)), *sorted(score.meter_changes, key=lambda change: change[0])]
    starts, lengths = np.array([(at, meter.bar_q) for at, meter in meters]).T
    section = np.searchsorted(starts[1:], times)
    return starts[section] + (times - starts[section]) // lengths[section] * lengths[section]


def _home_keys(misfit: np.ndarray, bass: int, first: int | None, costs: _Costs) -> list[int]:
    """Each bar's home key on the cheapest path through the pairs [home, own key], given `misfit` [bars, keys]."""
    fifths, tonic, minor = np.array(_KEYS).T
    sharper, at_home = (fifths - fifths[:, None] + 6) % 12 - 6, np.eye(24, dtype=bool)
    is_second = np.where(minor[:, None], (sharper == 0) & (minor == 0), (sharper == 1) & (minor == 0))
    away = np.select([at_home, is_second, abs(sharper) <= 1], [0, costs.second, costs.near], costs.far)
    total = costs.opening * ~at_home + costs.bass * (tonic != bass)[:, None]
    if first is not None:
        total[(fifths - first) % 12 != 0] = np.inf
    # For each pair, its path's last change of home: (bar, the home before it, the change before that).
    changes: list[tuple[int, int, int]] = []
    last = np.full((24, 24), -1)
    for bar, row in enumerate(misfit):
        own, rows = total.argmin(1), np.arange(24)
        best, history = total[rows, own], last[rows, own]
        moves = best[:, None] + costs.modulation < total
        total, last = np.where(moves, best[:, None] + costs.modulation, total), np.where(moves, history[:, None], last)
        if bar:
            home = int(best.argmin())
            moves = at_home & (best[home] + costs.signature < total)
            total[moves], last[moves] = best[home] + costs.signature, len(changes)
            changes.append((bar, home, history[home]))
        total = total + away + row
    home, change = int(total.argmin()) // 24, last.flat[total.argmin()]
    homes = [home] * len(misfit)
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
    fifths = "FCGDAEB".index(letter.upper()) - 1 + 7 * alter - 3 * (mode == "m" or mode.lower().startswith("min"))
    return fifths - 12 * (fifths > 7) + 12 * (fifths < -7)
