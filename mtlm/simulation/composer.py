"""Simple tonal pieces for two hands, drawn by rules: a tune over chords, with a figure in the left hand.

They let an experiment run with no corpus. No trained table enters them. The rules and numbers were set by hand.
Times are quarter notes, and a degree counts steps of the major scale from the tonic.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator

from mtlm.music import Chord, Meter, Notes, Transcription

METERS = (Meter(4, 4), Meter(4, 4), Meter(3, 4), Meter(2, 4), Meter(6, 8))

_SCALE = (0, 2, 4, 5, 7, 9, 11)
_NAMES = ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
_NEXT_ROOTS = {0: (1, 3, 3, 4, 5), 1: (4,), 2: (3, 5), 3: (0, 1, 4, 4), 4: (0, 0, 0, 5), 5: (1, 2, 3, 3)}
"""The degrees whose triads may follow each degree's."""
_MINOR_ROOTS = (1, 2, 5)
_SIMPLE_BEATS = ((1,), (1,), (1,), (0.5, 0.5), (0.5, 0.5), (0.75, 0.25), (0.5, 0.25, 0.25), (0.25,) * 4)
_COMPOUND_BEATS = ((1.5,), (1, 0.5), (1, 0.5), (0.5, 0.5, 0.5), (0.75, 0.25, 0.5))
"""The values that may fill a beat of the tune."""
_PHRASE_BARS = 4
_TUNE_DEGREES = (0, 9)
"""The tune's range."""
_FIGURES = (((0, 2, 4),), ((0,), (2, 4), (2, 4), (2, 4)), ((0,), (4,), (2,), (4,)), ((0,), (2,), (4,), (7,)))
"""Block chords, bass and chords, an Alberti bass and an arpeggio: the degrees above the root at each step of a bar."""

_Row = tuple[float, float, int, int]
"""A note's onset, length, degree and staff."""


def compose(bars: int, rng: Generator, meters: Sequence[Meter] = METERS) -> Transcription:
    """A piece in a random major key, tempo and one of `meters`. Staff 1 is a single line, and each bar has a chord."""
    meter = meters[int(rng.integers(len(meters)))]
    fifths = int(rng.integers(-4, 5))
    tonic = 60 + (7 * fifths + 5) % 12 - 5
    tempo = float(rng.integers(76, 133))
    roots = [0]
    while len(roots) < bars:
        roots.append(int(rng.choice(_NEXT_ROOTS[roots[-1]])))

    rows = sorted([*_tune(roots, meter, rng), *_accompaniment(roots, meter, rng)])
    onset_q, length_q, degree, staff = torch.tensor(rows, dtype=torch.float64).T.contiguous()
    pitch = torch.tensor([tonic + _semitones(step) for step in degree.long().tolist()])
    quarter_s = 60 / tempo
    notes = Notes(onset_q * quarter_s, (onset_q + length_q) * quarter_s, pitch, onset_q, length_q, staff=staff.long())

    bar_s = meter.bar_q * quarter_s
    chords = []
    for bar, root in enumerate(roots):
        quality = "min" if root in _MINOR_ROOTS else "maj"
        chords.append(Chord(bar * bar_s, (bar + 1) * bar_s, f"{_NAMES[(tonic + _SCALE[root]) % 12]}:{quality}"))
    return Transcription(notes, meter, tempo=tempo, key_fifths=fifths, chords=tuple(chords))


def _semitones(degree: int) -> int:
    octave, step = divmod(degree, len(_SCALE))
    return 12 * octave + _SCALE[step]


def _tune(roots: list[int], meter: Meter, rng: Generator) -> list[_Row]:
    """Phrases that share the rhythms of their bars. A note on a beat is in the chord, and the others move by step."""
    beats = round(meter.bar_q / meter.beat_q)
    cells = _SIMPLE_BEATS if meter.beat_q == 1 else _COMPOUND_BEATS
    rhythms = [[value for _ in range(beats) for value in cells[rng.integers(len(cells))]] for _ in range(2)]
    phrase = [rhythms[0], rhythms[1], rhythms[0], [meter.beat_q, meter.bar_q - meter.beat_q]]

    low, high = _TUNE_DEGREES
    degree = int(rng.integers(low, high + 1))
    rows = []
    for bar, root in enumerate(roots):
        chord_tones = np.array([each for each in range(low, high + 1) if (each - root) % len(_SCALE) in (0, 2, 4)])
        onset = bar * meter.bar_q
        for value in phrase[bar % _PHRASE_BARS]:
            if onset % meter.beat_q == 0:
                degree = int(chord_tones[abs(chord_tones - degree - rng.normal(0, 1.5)).argmin()])
            else:
                degree = int(np.clip(degree + rng.choice([-1, 1]), low, high))
            rows.append((onset, value, degree, 1))
            onset += value
    return rows


def _accompaniment(roots: list[int], meter: Meter, rng: Generator) -> list[_Row]:
    """One of `_FIGURES` throughout, two octaves under the tonic."""
    figure = _FIGURES[rng.integers(len(_FIGURES))]
    is_broken = all(len(degrees) == 1 for degrees in figure)
    step_q = 0.5 if is_broken else meter.beat_q
    rows = []
    for bar, root in enumerate(roots):
        for step in range(round(meter.bar_q / step_q)):
            onset = bar * meter.bar_q + step * step_q
            rows += [(onset, step_q, root + above - 2 * len(_SCALE), 2) for above in figure[step % len(figure)]]
    return rows
