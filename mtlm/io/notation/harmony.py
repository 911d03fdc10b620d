"""Chord labels as MusicXML chord symbols."""

import re
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from mtlm.io.bars import key_at
from mtlm.io.notation.spans import QUARTER
from mtlm.music import Transcription
from mtlm.music.beat_grid import beat_grid
from mtlm.music.spelling import Spelling, spell

# Harte's shorthand: MusicXML's kind, and the text after the root.
_KINDS = {
    "maj": ("major", ""),
    "min": ("minor", "m"),
    "dim": ("diminished", "dim"),
    "aug": ("augmented", "aug"),
    "7": ("dominant", "7"),
    "maj7": ("major-seventh", "maj7"),
    "min7": ("minor-seventh", "m7"),
    "dim7": ("diminished-seventh", "dim7"),
    "hdim7": ("half-diminished", "m7b5"),
    "maj6": ("major-sixth", "6"),
    "min6": ("minor-sixth", "m6"),
    "sus2": ("suspended-second", "sus2"),
    "sus4": ("suspended-fourth", "sus4"),
}
_LABEL = re.compile(r"([A-G])(#{0,2}|b{0,2})(?::([\w(),*#]+))?(?:/[#b]*\d+)?")
"""A label's root, its accidentals and its quality. The bass note is not written."""


def chord_symbols(transcription: Transcription, keys: list[tuple[float, int]]) -> dict[int, Element]:
    """A `<harmony>` for each change of chord, with its root spelled in the key, by the tick of the nearest eighth."""
    notes = transcription.notes.sorted()
    if not len(notes) or notes.score_onset_q is None:
        return {}

    # Of the chords before the first note, the one that sounds then is written.
    onset_s = np.array([chord.onset_s for chord in transcription.chords])
    grid_s, grid_q = beat_grid(transcription) or (notes.onset_s, notes.score_onset_q)
    onset_q = np.interp(onset_s, grid_s.numpy(), grid_q.numpy()).clip(min=float(notes.score_onset_q.min()))
    ticks = [int(eighth) * QUARTER // 2 for eighth in np.round(2 * onset_q).astype(int)]
    labels = {tick: chord.label for tick, chord in zip(ticks, transcription.chords, strict=True)}

    symbols = {}
    previous = None
    for tick, label in labels.items():
        if label != previous and (match := _LABEL.fullmatch(label)):
            symbols[tick] = _harmony(match, key_at(keys, tick / QUARTER))
        previous = label
    return symbols


def _harmony(label: re.Match[str], fifths: int) -> Element:
    """The `<harmony>` for a match of `_LABEL`, under a key signature."""
    step, signs, quality = label.groups()
    pitch_class = Spelling(step, signs.count("#") - signs.count("b"), 4).pitch % 12
    (name,) = spell([60 + pitch_class], fifths)
    kind, text = _KINDS.get(quality or "maj", ("other", quality))

    harmony = Element("harmony")
    root = SubElement(harmony, "root")
    SubElement(root, "root-step").text = name.step
    if name.alter:
        SubElement(root, "root-alter").text = str(name.alter)
    SubElement(harmony, "kind", text=text).text = kind
    return harmony
