"""The music that generated recordings play: passages of written scores, performances in MIDI files, and drills."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from mtlm.music import Transcription
from mtlm.music.pulse import TICKS
from mtlm.simulation.pianist import Passage

_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 11), tuple(range(12)), (0, 2, 4, 7, 9), (0, 2, 4, 6, 8, 10))
_CHORDS = ((0, 4, 7), (0, 3, 7), (0, 3, 6, 9), (0, 4, 7, 10), (0, 7), (0, 2, 7), (0, 3, 7, 10))


def shares_of(pieces: Sequence[Sequence[Transcription]]) -> np.ndarray:
    """How often to play each piece: long ones more, but less than in proportion."""
    weights = np.sqrt([min(sum(len(staff.notes) for staff in staves), 2000) for staves in pieces])
    return weights / weights.sum()


def as_passage(staves: Sequence[Transcription]) -> Passage:
    """All the notes, with `TICKS` to a quarter, or to half a second. Of several staves, the last is the lower."""
    parts = []
    for number, staff in enumerate(staves):
        known = {name: column.numpy() for name, column in staff.notes.to("cpu").columns().items() if name != "sound"}
        count, lower = len(staff.notes), number == len(staves) - 1 > 0
        onset_q = known.get("score_onset_q", (16 * known["onset_s"]).round() / 8)
        length_q = known.get("score_duration_q", 2 * (known.get("release_s", known["offset_s"]) - known["onset_s"]))
        parts.append(
            Passage(
                (onset_q * TICKS).round(2),
                (length_q * TICKS).round(2),
                known["pitch"],
                known.get("staff", np.full(count, 1 + lower)),
                known.get("marks", np.zeros(count, int)),
                known.get("velocity", np.full(count, 64)).astype(float),
                known["onset_s"],
            )
        )
    passage = joined(parts)
    return passage._replace(onset=passage.onset - min(passage.onset[0], 0))


def joined(parts: Sequence[Passage]) -> Passage:
    """The notes of `parts` together, in order of time."""
    passage = Passage(*map(np.concatenate, zip(*parts, strict=True)))
    return passage.select(np.argsort(passage.onset, kind="stable"))


def drills(rng: Generator, bars: int = 40) -> Passage:
    """What the scores that we may learn from have too little of: runs, arpeggios, octaves and repeated chords."""
    rows = []
    for bar in range(0, bars, 2):
        root, chord = rng.integers(12), _CHORDS[rng.integers(len(_CHORDS))]
        for staff in (1, 2)[: 1 + (rng.random() < 0.8)]:
            kind, step = rng.integers(5), rng.choice([30, 30, 40, 60] if staff == 1 else [30, 60, 60, 120, 240])
            classes = _SCALES[rng.integers(len(_SCALES))] if kind == 0 else chord
            low, high = (52, 109) if staff == 1 else (21, 70)
            keys = [key for key in range(low, high) if (key - root) % 12 in classes]
            doubled = [[0], [0], [0], [0, len(classes)], [0, 2], [0, 1, 2, 3]][rng.integers(6) if kind < 4 else 5]
            place, way, turns = int(rng.integers(len(keys))), 1, rng.uniform(0.03, 0.4)
            for index, tick in enumerate(range(bar * 4 * TICKS, (bar + 2) * 4 * TICKS, step)):
                way = -way if rng.random() < turns or not 0 <= place + way < len(keys) else way
                place = int(np.clip(place + way * (kind < 2 or rng.random() < 0.2), 0, len(keys) - 1))
                first = place + (kind == 2) * index % 2 * len(classes)  # broken octaves
                rows += [(tick, step, keys[first + up], staff) for up in doubled if first + up < len(keys)]
    onset, length, pitch, staves = np.array(sorted(rows)).T
    return Passage(1.0 * onset, 1.0 * length, pitch, staves, 0 * pitch, np.full(len(pitch), 64.0), onset / TICKS / 2)
