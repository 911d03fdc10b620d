"""Chord labels in Harte's syntax as MusicXML chord symbols.

A note's name is a *place* on the line of fifths, as in `mtlm.music.spelling`: F is -1, C is 0, and a sharp adds 7.
"""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from mtlm.io.notation.elements import add
from mtlm.music import Transcription
from mtlm.music.beat_grid import beat_grid
from mtlm.music.spelling import name_of, place_of

_NO_CHORD = "N"
_SHORTEST_NO_CHORD_Q = 1.0
"""A shorter gap between two chords is not marked. Set by hand."""


class _Kind(NamedTuple):
    """MusicXML's name for a quality, the text after the root, and the fifths from the root to its triad's centre."""

    name: str
    text: str
    centre: float = 1.5


_MINOR = -0.5
_DIMINISHED = -3.0
_KINDS = {
    "maj": _Kind("major", ""),
    "min": _Kind("minor", "m", _MINOR),
    "dim": _Kind("diminished", "dim", _DIMINISHED),
    "aug": _Kind("augmented", "aug"),
    "7": _Kind("dominant", "7"),
    "maj7": _Kind("major-seventh", "maj7"),
    "min7": _Kind("minor-seventh", "m7", _MINOR),
    "minmaj7": _Kind("major-minor", "m(maj7)", _MINOR),
    "dim7": _Kind("diminished-seventh", "dim7", _DIMINISHED),
    "hdim7": _Kind("half-diminished", "m7b5", _DIMINISHED),
    "aug7": _Kind("augmented-seventh", "aug7"),
    "maj6": _Kind("major-sixth", "6"),
    "min6": _Kind("minor-sixth", "m6", _MINOR),
    "9": _Kind("dominant-ninth", "9"),
    "maj9": _Kind("major-ninth", "maj9"),
    "min9": _Kind("minor-ninth", "m9", _MINOR),
    "11": _Kind("dominant-11th", "11"),
    "maj11": _Kind("major-11th", "maj11"),
    "min11": _Kind("minor-11th", "m11", _MINOR),
    "13": _Kind("dominant-13th", "13"),
    "maj13": _Kind("major-13th", "maj13"),
    "min13": _Kind("minor-13th", "m13", _MINOR),
    "sus2": _Kind("suspended-second", "sus2"),
    "sus4": _Kind("suspended-fourth", "sus4"),
    "5": _Kind("power", "5"),
}
_DEGREE = r"(?:#{0,2}|b{0,2})[1-9]\d?"
_LABEL = re.compile(
    rf"(?P<letter>[A-G])(?P<signs>#{{0,2}}|b{{0,2}})"
    rf"(?::(?P<quality>\w*)(?:\((?P<degrees>\*?{_DEGREE}(?:,\*?{_DEGREE})*)\))?)?(?:/(?P<bass>{_DEGREE}))?"
)
_DEGREE_PLACES = (0, 2, 4, -1, 1, 3, 5)
"""The fifths from a root to each degree of its major scale."""


def chord_changes(score: Transcription) -> dict[float, str]:
    """The label that starts at each change of chord, by the score time of the nearest 8th."""
    grid = _grid(score)
    real = [index for index, chord in enumerate(score.chords) if _LABEL.fullmatch(chord.label)]
    if grid is None or not real:
        return {}
    spans_s = np.array([(chord.onset_s, chord.offset_s) for chord in score.chords])
    spans_q = np.round(2 * np.interp(spans_s, *grid)) / 2
    last_note_s = max(score.notes.onset_s.tolist(), default=-np.inf)

    # Of the chords that come to one place, the last is written.
    labels = {}
    for index, (chord, (start_q, stop_q)) in enumerate(zip(score.chords, spans_q.tolist(), strict=True)):
        # "No chord" ends a chord, and is needed only if the music goes on.
        goes_on = index < real[-1] or chord.onset_s <= last_note_s
        ends_chord = index > real[0] and goes_on and stop_q - start_q >= _SHORTEST_NO_CHORD_Q
        if chord.label != _NO_CHORD or ends_chord:
            labels[start_q] = chord.label

    changes = {}
    previous = None
    for time_q, label in labels.items():
        if label != previous and (label == _NO_CHORD or _LABEL.fullmatch(label)):
            changes[time_q] = label
        previous = label
    return changes


def _grid(score: Transcription) -> tuple[np.ndarray, np.ndarray] | None:
    """Seconds and their score times: the beats', or else the notes'."""
    notes = score.notes.sorted()
    assert notes.score_onset_q is not None
    seconds, quarters = beat_grid(score) or (notes.onset_s, notes.score_onset_q)
    return (seconds.numpy(), quarters.numpy()) if len(seconds) else None


def add_harmony(measure: Element, label: str, fifths: int, semitones: int, offset: int) -> None:
    """A label of `chord_changes` at `offset` ticks, `semitones` higher, and spelled under a key signature."""
    harmony = add(measure, "harmony")
    if (match := _LABEL.fullmatch(label)) is None:
        # The schema asks for a root even here.
        add(add(harmony, "root"), "root-step", "C", text="")
        add(harmony, "kind", "none", text="N.C.")
        add(harmony, "offset", offset)
        return

    # A label that only lists its degrees, or has a quality of its own, is written as it is.
    quality = "maj" if match["quality"] is None else match["quality"]
    kind = _KINDS.get(quality, _Kind("other", quality))
    root = place_of(match["letter"], _alter(match["signs"])) + 7 * semitones
    root = _spelled(root, kind.centre, fifths)
    _add_name(harmony, "root", root)
    add(harmony, "kind", kind.name, text=kind.text)

    if match["bass"] not in (None, "1"):
        bass = root + _DEGREE_PLACES[(_number(match["bass"]) - 1) % 7] + 7 * _alter(match["bass"])
        _add_name(harmony, "bass", bass - 12 * (bass > 12) + 12 * (bass < -8))  # Never a double sharp or flat.

    for text in match["degrees"].split(",") if match["degrees"] else ():
        # MusicXML counts an added degree from the dominant chord's, whose seventh is minor.
        degree = add(harmony, "degree")
        add(degree, "degree-value", _number(text))
        add(degree, "degree-alter", 0 if text[0] == "*" else _alter(text) + (_number(text) == 7))
        add(degree, "degree-type", "subtract" if text[0] == "*" else "add")
    add(harmony, "offset", offset)


def _alter(text: str) -> int:
    return text.count("#") - text.count("b")


def _number(degree: str) -> int:
    return int(degree.lstrip("*#b"))


def _spelled(root: int, centre: float, fifths: int) -> int:
    """The place that sounds as `root` and puts its triad nearest to the key: A flat major, but G sharp minor, in C."""

    def cost(place: int) -> tuple[bool, bool, float]:
        is_in_scale = -1 <= place - fifths <= 5
        is_rare = not -6 <= place <= 10  # C flat, F flat, E sharp and B sharp
        return not is_in_scale, is_rare, abs(place + centre - (fifths + 2))

    return min((place for place in range(-8, 13) if (place - root) % 12 == 0), key=cost)


def _add_name(harmony: Element, tag: str, place: int) -> None:
    """A `<root>` or a `<bass>`."""
    letter, alter = name_of(place)
    name = add(harmony, tag)
    add(name, f"{tag}-step", letter)
    if alter:
        add(name, f"{tag}-alter", alter)
