"""The music that simulated recordings play: passages of written scores, performances in MIDI files, and drills.

Score times count `TICKS` to a quarter note. The numbers of this module were set by hand.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from mtlm.music import Transcription
from mtlm.music.pulse import TICKS
from mtlm.simulation.pianist import Passage

_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 11), tuple(range(12)), (0, 2, 4, 7, 9), (0, 2, 4, 6, 8, 10))
"""Major, harmonic minor, chromatic, pentatonic and whole-tone, in semitones above the root."""
_CHORDS = ((0, 4, 7), (0, 3, 7), (0, 3, 6, 9), (0, 4, 7, 10), (0, 7), (0, 2, 7), (0, 3, 7, 10))
"""Major, minor, diminished seventh, dominant seventh, open fifth, sus2 and minor seventh."""
_RUN, _ARPEGGIO, _BROKEN_OCTAVES, _REPEATED_NOTES, _REPEATED_CHORDS = _FIGURES = range(5)
"""The figures of a drill."""
_MAX_COUNTED_NOTES = 2000
"""A piece with more notes is played no more often."""


def shares_of(pieces: Sequence[Sequence[Transcription]]) -> np.ndarray:
    """The probability with which to play each piece, in proportion to the square root of its number of notes."""
    note_counts = [sum(len(staff.notes) for staff in staves) for staves in pieces]
    weights = np.sqrt(np.minimum(note_counts, _MAX_COUNTED_NOTES))
    return weights / weights.sum()


def as_passage(staves: Sequence[Transcription]) -> Passage:
    """All the notes, with `TICKS` to a quarter, or to half a second. Of several staves, the last is the lower."""
    parts = []
    for number, staff in enumerate(staves):
        is_lower = len(staves) > 1 and number == len(staves) - 1
        parts.append(_staff_passage(staff, 2 if is_lower else 1))
    passage = joined(parts)
    return passage._replace(onset=passage.onset - min(passage.onset[0], 0))


def _staff_passage(staff: Transcription, default_staff: int) -> Passage:
    """One staff's notes. Those with no score times are read at two quarters a second, with onsets on a 32nd grid."""
    columns = {name: column.numpy() for name, column in staff.notes.to("cpu").columns().items() if name != "sound"}
    count = len(staff.notes)
    onset_s = columns["onset_s"]
    release_s = columns.get("release_s", columns["offset_s"])
    onset_q = columns.get("score_onset_q", (16 * onset_s).round() / 8)
    length_q = columns.get("score_duration_q", 2 * (release_s - onset_s))
    return Passage(
        (onset_q * TICKS).round(2),
        (length_q * TICKS).round(2),
        columns["pitch"],
        columns.get("staff", np.full(count, default_staff)),
        columns.get("marks", np.zeros(count, int)),
        columns.get("velocity", np.full(count, 64)).astype(float),
        onset_s,
    )


def joined(parts: Sequence[Passage]) -> Passage:
    """The notes of `parts` together, in order of time."""
    passage = Passage(*map(np.concatenate, zip(*parts, strict=True)))
    return passage.select(np.argsort(passage.onset, kind="stable"))


def drills(rng: Generator, bars: int = 40) -> Passage:
    """Random `bars` of 4/4 with what the training scores have too little of: runs, arpeggios, octaves and repeats."""
    rows = []
    for bar in range(0, bars, 2):
        root = int(rng.integers(12))
        chord = _CHORDS[rng.integers(len(_CHORDS))]
        staves = (1, 2) if rng.random() < 0.8 else (1,)
        for staff in staves:
            rows += _two_bars(bar, staff, root, chord, rng)

    onset, length, pitch, staff_of_note = np.array(sorted(rows)).T
    marks = np.zeros_like(pitch)
    velocity = np.full(len(pitch), 64.0)
    onset_s = onset / TICKS / 2
    return Passage(onset.astype(float), length.astype(float), pitch, staff_of_note, marks, velocity, onset_s)


def _two_bars(bar: int, staff: int, root: int, chord: Sequence[int], rng: Generator) -> list[tuple[int, ...]]:
    """One hand's figure from `bar` on, as rows (onset, length, pitch, staff): a random walk over a scale or chord."""
    figure = rng.integers(len(_FIGURES))
    note_ticks = rng.choice([30, 30, 40, 60] if staff == 1 else [30, 60, 60, 120, 240])
    classes = _SCALES[rng.integers(len(_SCALES))] if figure == _RUN else chord
    low, high = (52, 109) if staff == 1 else (21, 70)
    keys = [key for key in range(low, high) if (key - root) % 12 in classes]

    # The keys that sound together, in steps along `keys`: one alone, an octave, two steps apart, or a chord of four.
    octave = len(classes)
    voicings = [[0], [0], [0], [0, octave], [0, 2], [0, 1, 2, 3]]
    voicing = voicings[-1] if figure == _REPEATED_CHORDS else voicings[rng.integers(len(voicings))]

    place = int(rng.integers(len(keys)))
    direction = 1
    turn_probability = rng.uniform(0.03, 0.4)
    rows: list[tuple[int, ...]] = []
    for index, tick in enumerate(range(bar * 4 * TICKS, (bar + 2) * 4 * TICKS, note_ticks)):
        if rng.random() < turn_probability or not 0 <= place + direction < len(keys):
            direction = -direction
        if figure in (_RUN, _ARPEGGIO) or rng.random() < 0.2:
            place = int(np.clip(place + direction, 0, len(keys) - 1))
        lowest = place + octave if figure == _BROKEN_OCTAVES and index % 2 else place
        rows += [(tick, note_ticks, keys[lowest + up], staff) for up in voicing if lowest + up < len(keys)]
    return rows
