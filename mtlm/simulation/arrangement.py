"""Arrange a passage anew for two hands: its tune in the right, and a figure on its chords in the left.

The tune keeps its written rhythm and the chords their changes, so an arrangement has a real score's metre. It lends
the textures that free scores lack: those of method books, hymns, pop and jazz.

A *slot* is the time for which one chord holds: a bar, half a bar or a beat. A *voicing* is a chord's pitches from its
bass upwards, and a *figure* names some of them at each of its steps. Times are ticks. The numbers were set by hand.

Shapes: N notes, K slots.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from mtlm.music.pulse import TICKS, Pulse
from mtlm.simulation.pianist import Passage

Style = Literal["easy", "hymn", "pop"]

_QUALITIES = ((0, 4, 7), (0, 3, 7), (0, 4, 7, 10), (0, 3, 6))
_CHORDS = np.array([np.isin((np.arange(12) - root) % 12, tones) for tones in _QUALITIES for root in range(12)])
"""[48, 12]: the pitch classes of the major, minor, dominant seventh and diminished chord on each root."""
_TUNE_MEDIANS = (65, 77)
_LOWEST_BASSES = (41, 51)
"""The ranges, in MIDI numbers, of the tune's median and of the bottom of the octave in which the bass lies."""

_LOW = -1
"""In a figure, the bass an octave down. 0 is the bass, and 1 to 4 are the chord's tones above it."""
_BLOCK = (0, 1, 2)
_Figure = tuple[tuple[int, ...], ...]
_HELD: tuple[_Figure, ...] = ((_BLOCK,), (_BLOCK,), (_BLOCK,), ((0,),), ((0, 2),), ((_LOW, 0),))
_BASS_AND_CHORDS: tuple[_Figure, ...] = (
    ((0,), (1, 2), (1, 2), (1, 2)),
    ((_LOW,), _BLOCK, _BLOCK, _BLOCK),
    ((_LOW,), (1, 2, 3), (0,), (1, 2, 3)),  # stride
    ((), _BLOCK, _BLOCK, _BLOCK),
    (_BLOCK,),
    ((0,),),
)
_BROKEN: tuple[_Figure, ...] = (
    ((0,), (2,), (1,), (2,)),  # Alberti
    ((0,), (2,), (1,), (2,), (1,), (2,)),
    ((0,), (1,), (2,), (1,)),
    ((0,), (1,), (2,), (3,), (2,), (1,)),
    ((0,), (2,), (3,), (2,)),
    ((_LOW,), (0,), (2,), (3,), (4,), (3,), (2,), (0,)),
    ((_LOW,), (0,)),  # broken octaves
    ((0, 1), (2,)),
    ((), (0,), (1,), (2,)),
)
_SYNCOPATED: tuple[_Figure, ...] = (
    (_BLOCK, (), (), _BLOCK, (), (), (), ()),  # Charleston
    ((0,), (), (), (1, 2), (), (), (1, 2), ()),  # 3 + 3 + 2
    ((0,), (), (), (2,), (3,), (), (2,), ()),  # habanera
    ((0,), (2,), (3,), (4,), (), (), (), ()),
    ((), _BLOCK),
    ((0, 2), (0, 2), (0, 3), (0, 2)),  # boogie
)
_STEP_RANGES_S = {"easy": (0.26, 1.2), "pop": (0.17, 0.7)}
"""How long a figure's step may last."""
_P_HELD = {"easy": 0.6, "pop": 0.15}
"""The probability that a phrase has one chord for each slot, and no figure."""
_PHRASE_BARS = {"easy": (8, 16, 64, 64), "pop": (4, 8, 16, 64)}
"""The bars after which the figure may change."""


class _Harmony(NamedTuple):
    """The chord of each of K slots."""

    slot_ticks: int
    tones: np.ndarray
    """[K, 12]: whether each pitch class is in it."""
    voicing: np.ndarray
    """[K, 6]: the MIDI pitches that a figure names; the last is `_LOW`. They are 0 where the source is silent."""


def arrange(passage: Passage, pulse: Pulse, period_s: float, style: Style, rng: Generator) -> Passage:
    """A new setting of `passage`, to be played at `period_s` seconds for `TICKS` ticks."""
    tune = skyline(passage)
    if not tune.length.any():
        return passage
    octaves = round((rng.uniform(*_TUNE_MEDIANS) - np.median(tune.pitch)) / 12)
    tune = tune._replace(pitch=tune.pitch + 12 * octaves, staff=np.ones_like(tune.staff))
    harmony = _harmony(passage, _draw_slot(pulse, period_s, style, rng), rng)

    # Rows of (onset, length, pitch).
    if style == "hymn":
        right = _under_tune(tune, harmony, 1, rng)
        left = _hymn_bass(tune, harmony, pulse)
    else:
        right = _under_tune(tune, harmony, rng.choice([0, 0, 0, 0, 0.3, 0.9]), rng)
        left = _figuration(harmony, pulse, period_s, style, rng)
    rows = np.concatenate([right, left])
    staff = np.repeat([1, 2], [len(right), len(left)])
    is_kept = (rows[:, 2] > 0) & (rows[:, 0] >= passage.onset[0]) & (rows[:, 0] <= tune.onset[-1])

    onset, length, pitch = rows[is_kept].T
    added = Passage(
        onset=onset,
        length=length,
        pitch=pitch.astype(int),
        staff=staff[is_kept],
        marks=np.zeros(len(onset), int),
        dynamics=np.interp(onset, passage.onset, passage.dynamics),
        time_s=np.interp(onset, passage.onset, passage.time_s),
    )
    return merged(tune, added)


def merged(first: Passage, second: Passage) -> Passage:
    """The notes of both in order of time. Where both strike one key, the note of `first` stays."""
    is_new = ~np.isin(128 * second.onset.round() + second.pitch, 128 * first.onset.round() + first.pitch)
    both = Passage(*(np.r_[own, other] for own, other in zip(first, second.select(is_new), strict=True)))
    return both.select(np.argsort(both.onset, kind="stable"))


def top_line(passage: Passage) -> Passage:
    """The highest note of each onset on the upper staff, with its grace notes (of length 0)."""
    return _without_overlaps(_highest_notes(passage))


def skyline(passage: Passage) -> Passage:
    """`top_line`, without the notes that begin under one that is held."""
    line = _highest_notes(passage)
    is_kept = np.ones(len(line.onset), bool)
    held_pitch = 0
    held_until = 0.0
    for index, (onset, length, pitch) in enumerate(zip(*(column.tolist() for column in line[:3]), strict=True)):
        if pitch < held_pitch and onset < held_until - 1:
            is_kept[index] = False
        elif length > 0:
            held_pitch = pitch
            held_until = onset + length
    return _without_overlaps(line.select(is_kept))


def _highest_notes(passage: Passage) -> Passage:
    upper = passage.select(np.flatnonzero(passage.staff == passage.staff.min()))
    order = np.lexsort((upper.pitch, upper.length > 0, upper.onset))
    is_last_of_onset = np.diff(upper.onset[order], append=np.inf) > 0
    return upper.select(np.union1d(order[is_last_of_onset], np.flatnonzero(upper.length == 0)))


def _without_overlaps(line: Passage) -> Passage:
    next_onset = np.r_[line.onset, np.inf][np.searchsorted(line.onset, line.onset, "right")]
    return line._replace(length=np.minimum(line.length, next_onset - line.onset))


def _draw_slot(pulse: Pulse, period_s: float, style: Style, rng: Generator) -> int:
    """The ticks of a slot. A long bar is more often divided."""
    if style == "hymn":
        return pulse.beat_ticks
    bar_s = pulse.bar_ticks / TICKS * period_s
    if bar_s < rng.uniform(1, 4 if style == "easy" else 2.5) or (pulse.beats == 3 and bar_s < 2.6):
        return pulse.bar_ticks
    return pulse.bar_ticks // 2 if pulse.beats % 2 == 0 else pulse.beat_ticks


def _harmony(passage: Passage, slot_ticks: int, rng: Generator) -> _Harmony:
    """The chord that best fits what sounds in each slot, over the passage's own bass or over its root."""
    starts = np.arange(0, passage.onset[-1] + 1, slot_ticks)[:, None]
    ends = passage.onset + passage.length
    overlap = (np.minimum(ends, starts + slot_ticks) - np.maximum(passage.onset, starts)).clip(0)  # [K, N]
    chroma = overlap @ np.eye(12)[passage.pitch % 12]  # [K, 12]
    chord = (chroma @ _CHORDS.T / np.sqrt(_CHORDS.sum(1))).argmax(1)  # by cosine
    tones = _CHORDS[chord]

    in_chord = tones[:, passage.pitch % 12] & (overlap > 0)  # [K, N]
    own_bass = np.where(in_chord, passage.pitch, 127).min(1)
    bass_class = chord if rng.random() < 0.35 else own_bass
    lowest = rng.integers(*_LOWEST_BASSES)
    bass = lowest + (bass_class - lowest) % 12

    # The chord's first five tones from the bass up.
    above = bass[:, None] + np.arange(24)
    is_tone = np.take_along_axis(tones, above % 12, 1)
    voicing = np.take_along_axis(above, np.argsort(~is_tone, 1, kind="stable")[:, :5], 1)
    return _Harmony(slot_ticks, tones, np.c_[voicing, bass - 12] * in_chord.any(1, keepdims=True))


def _under_tune(tune: Passage, harmony: _Harmony, share: float, rng: Generator) -> np.ndarray:
    """[..., 3]: the nearest chord tone, from a third down, under about this `share` of the tune's notes."""
    chosen = tune.select((tune.length >= TICKS // 2) & (rng.random(len(tune.onset)) < share))
    slot = (chosen.onset // harmony.slot_ticks).astype(int)
    below = chosen.pitch[:, None] - np.arange(3, 10)
    nearest = harmony.tones[slot[:, None], below % 12].argmax(1)
    return np.c_[chosen.onset, chosen.length, chosen.pitch - 3 - nearest]


def _hymn_bass(tune: Passage, harmony: _Harmony, pulse: Pulse) -> np.ndarray:
    """[..., 3]: a bass and a tenor that move with those of the tune's notes that are on beats."""
    on_beats = tune.select((tune.length > 0) & (tune.onset % pulse.beat_ticks == 0))
    length = np.ceil(on_beats.length / pulse.beat_ticks) * pulse.beat_ticks
    voicing = harmony.voicing[(on_beats.onset // harmony.slot_ticks).astype(int)]
    return np.concatenate([np.c_[on_beats.onset, length, voicing[:, voice]] for voice in (0, 2)])


def _figuration(harmony: _Harmony, pulse: Pulse, period_s: float, style: Style, rng: Generator) -> np.ndarray:
    """[..., 3]: the left hand, with a new figure for each phrase."""
    slots = np.arange(len(harmony.voicing))
    slots_a_bar = pulse.bar_ticks // harmony.slot_ticks
    rows = []
    while len(slots):
        phrase, slots = np.split(slots, [slots_a_bar * rng.choice(_PHRASE_BARS[style])])
        offset, length, voice = _draw_cell(harmony.slot_ticks, pulse, period_s, style, rng).T
        onset = phrase[:, None] * harmony.slot_ticks + offset  # [slots, notes in a cell]
        pitch = harmony.voicing[phrase[:, None], voice]
        rows.append(np.c_[onset.ravel(), np.tile(length, len(phrase)), pitch.ravel()])
    return np.concatenate(rows)


def _draw_cell(slot_ticks: int, pulse: Pulse, period_s: float, style: Style, rng: Generator) -> np.ndarray:
    """[..., 3]: the notes of one slot, as (ticks from its start, length, index in the voicing)."""
    steps = np.array([180, 60, 60, 30] if pulse.compound else [120, 120, 60, 60, 60, 40, 30, 30, 30, 20, 15])
    shortest_s, longest_s = _STEP_RANGES_S[style]
    steps_s = steps / TICKS * period_s
    steps = steps[(steps_s > shortest_s) & (steps_s < longest_s) & (steps < slot_ticks)]
    if style == "easy":
        steps = steps[steps >= TICKS // 2]
    if not len(steps) or rng.random() < _P_HELD[style]:
        has_rest = slot_ticks > TICKS and rng.random() < 0.2
        length = slot_ticks - pulse.beat_ticks if slot_ticks > pulse.beat_ticks else TICKS
        (voices,) = _HELD[rng.integers(len(_HELD))]
        return np.array([(0, length if has_rest else slot_ticks, voice) for voice in voices])

    step = int(rng.choice(steps))
    count = slot_ticks // step
    is_syncopated = style == "pop" and count % 4 == 0 and rng.random() < 0.5
    has_time_for_chords = step / TICKS * period_s > 0.16
    figures = _BASS_AND_CHORDS if has_time_for_chords and rng.random() < 0.5 else _BROKEN
    figures = _SYNCOPATED if is_syncopated else figures
    figure = figures[rng.integers(len(figures))]

    # The figure starts again with each three or six steps in a triple division, and otherwise when it ends.
    in_threes = count % 3 == 0
    cycle = len(figure) if not in_threes else 6 if count % 6 == 0 and len(figure) >= 6 else 3
    cycle = 4 if cycle == 6 and not in_threes else cycle
    struck = [(index * step, figure[index % cycle % len(figure)]) for index in range(count)]
    struck = [(offset, voices) for offset, voices in struck if voices]

    # A syncopated chord is held to the next. Some basses are held under their figure.
    holds_bass = len(figure) > 2 and figure[0] not in figure[1:] and rng.random() < 0.2
    notes = []
    for (offset, voices), end in zip(struck, [*(later for later, _ in struck[1:]), slot_ticks], strict=True):
        length = end - offset if is_syncopated else step
        if holds_bass and offset % (cycle * step) == 0:
            length = min(cycle * step, slot_ticks - offset)
        notes += [(offset, length, voice) for voice in voices]
    return np.array(notes)
