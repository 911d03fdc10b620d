"""A simulated pianist: a two-hand score to key presses, with rubato, asynchrony, ornaments, pedal and wrong notes.

Each call draws a new player, from a metronome to a very free one: `freedom`, about 1 for a typical player, scales most
departures from the score. The work is scalar and ragged, so it is numpy's.

The numbers in this file are the parameters of the distributions that it draws from. They were matched to the statistics
of real performances (docs/piano.md). Times are seconds, velocities MIDI units, and changes of tempo natural logarithms.

Shapes: N written notes, O distinct onsets, M key presses, P presses of the pedal.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mtlm.music import Mark
from mtlm.music.keypress import GRACE, MAIN, SHAKE, SLIP
from mtlm.music.pulse import TICKS, Pulse

_SHAKES = (Mark.TRILL | Mark.MORDENT | Mark.TURN).value
"""The marks that turn one written note into several key presses."""
_PIANO_RANGE = (21, 108)
"""MIDI numbers."""
_ONSET, _RELEASE, _PITCH, _VELOCITY, _NOTE, _KIND = range(6)
"""The columns of a table of key presses [M, 6]. They are the fields of `Played` with these names."""


class Passage(NamedTuple):
    """N written notes under one pulse, in order of time. Times are ticks from a bar line."""

    onset: np.ndarray
    length: np.ndarray
    """0 for a grace note."""
    pitch: np.ndarray
    staff: np.ndarray
    """1 for the upper staff, which the right hand plays."""
    marks: np.ndarray
    """Sums of `Mark`s."""
    dynamics: np.ndarray
    """MIDI velocities."""
    time_s: np.ndarray
    """The onsets under the score's own tempo marks."""

    def select(self, index: np.ndarray | slice) -> "Passage":
        return Passage(*(column[index] for column in self))


class Played(NamedTuple):
    """M key presses, in no order."""

    onset_s: np.ndarray
    release_s: np.ndarray
    sounding_s: np.ndarray
    """When the damper falls."""
    pitch: np.ndarray
    velocity: np.ndarray
    note: np.ndarray
    """The index of the written note that each belongs to."""
    kind: np.ndarray
    """`MAIN`, `GRACE`, `SHAKE` or `SLIP`."""
    marks: np.ndarray
    """The marks that were carried out, written or not."""
    period_s: np.ndarray
    """The seconds for `TICKS` ticks around each press, without the unevenness of single notes."""


def play(passage: Passage, pulse: Pulse, period_s: float, rng: Generator, swing: float = 0.5) -> Played:
    """One performance at about `period_s` seconds for `TICKS` ticks. `swing` is the first 8th's share of a beat."""
    return play_with_pedal(passage, pulse, period_s, rng, swing)[0]


def play_with_pedal(
    passage: Passage, pulse: Pulse, period_s: float, rng: Generator, swing: float = 0.5
) -> tuple[Played, np.ndarray]:
    """`play`, and the seconds [P, 2] at which the pedal goes down and up."""
    freedom = 0.15 if rng.random() < 0.08 else float(np.exp(rng.normal(-0.15, 0.42)))
    ticks, seconds, periods = _tempo_map(passage, pulse, period_s, freedom, swing, rng)  # each [O + 1]
    onset_s, end_s = np.interp([passage.onset, passage.onset + passage.length], ticks, seconds)  # each [N]
    length_s = end_s - onset_s
    chord = np.unique(passage.onset, return_inverse=True)[1]  # [N]: the index of each note's onset

    # How each written note is played.
    marks = _chosen_marks(passage, chord, length_s, rng)
    pedal_s = _pedalling(passage, pulse, ticks, seconds, rng)
    is_pedalled = _is_down(pedal_s, onset_s + 0.2)
    release_s = onset_s + _articulation(passage, pulse, length_s, is_pedalled, freedom, rng)
    velocity = _velocities(passage, pulse, chord, onset_s, length_s, rng)
    onset_s = onset_s + _asynchrony(passage, chord, marks, velocity, freedom, rng)
    release_s = np.maximum(release_s, onset_s + 0.03)
    kind = np.where(passage.length > 0, MAIN, GRACE)

    # Ornaments and mistakes add and remove key presses.
    presses = np.stack([onset_s, release_s, passage.pitch, velocity, np.arange(len(kind)), kind], 1)  # [N, 6]
    presses = _with_ornaments(presses, passage, marks, end_s, rng)
    presses = _with_mistakes(presses, rng)  # [M, 6]

    onset_s, release_s, pitch, velocity, note, kind = presses.T
    note = note.astype(int)
    pitch = pitch.clip(*_PIANO_RANGE).astype(int)
    release_s, sounding_s = dampers(onset_s, release_s, pitch, pedal_s)
    played = Played(
        onset_s=onset_s,
        release_s=release_s,
        sounding_s=sounding_s,
        pitch=pitch,
        velocity=velocity.clip(1, 127),
        note=note,
        kind=kind.astype(int),
        marks=marks[note],
        period_s=np.interp(passage.onset[note], ticks, periods),
    )
    return played, pedal_s


def as_transcribed(played: Played, rng: Generator) -> Played:
    """The performance as estimated from audio: no key releases, noisy velocities, and missed and false notes."""
    count = len(played.pitch)
    severity = rng.uniform(0.2, 1)

    # Soft notes are missed more often. A false note is a copy of a true one, an octave or a twelfth away.
    is_soft = played.velocity < np.quantile(played.velocity, 0.3)
    kept = _at_least_one(rng.random(count) > severity * np.where(is_soft, 0.2, 0.07))
    copied = rng.choice(count, rng.binomial(count, 0.06 * severity))
    detected = Played(*(column[np.r_[kept, copied]] for column in played))
    total = len(detected.pitch)
    is_false = np.arange(total) >= len(kept)

    onset_s = detected.onset_s + rng.normal(0, 0.007, total)
    length_s = (detected.sounding_s - detected.onset_s) * np.exp(rng.normal(0, 0.45 * severity, total)) + 0.04
    sounding_s = onset_s + np.minimum(length_s, rng.uniform(1, 4))
    pitch = detected.pitch + is_false * rng.choice([12, 12, -12, 19], total)
    velocity = detected.velocity + rng.normal(0, 9 * severity, total) - 12 * is_false
    return detected._replace(
        onset_s=onset_s,
        release_s=sounding_s,
        sounding_s=sounding_s,
        pitch=pitch.clip(*_PIANO_RANGE),
        velocity=velocity.clip(1, 127),
        kind=np.where(is_false, SLIP, detected.kind),
    )


def _wander(time_s: np.ndarray, memory_s: float, rng: Generator) -> np.ndarray:
    """A smooth random curve of variance 1 at `time_s`: an AR(1) process that forgets in about `memory_s`."""
    knots = np.arange(time_s.min(), time_s.max() + memory_s, memory_s / 2)
    noise = rng.normal(size=len(knots))
    curve = accumulate(noise.tolist(), lambda before, new: 0.6 * before + 0.8 * new)  # 0.6^2 + 0.8^2 = 1
    return np.interp(time_s, knots, list(curve))


def _tempo_map(
    passage: Passage, pulse: Pulse, period_s: float, freedom: float, swing: float, rng: Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each [O + 1]: the tick of every onset and of the end, the second at which it is played, and the period there."""
    ticks, first_note = np.unique(passage.onset, return_index=True)
    last_tick = max((passage.onset + passage.length).max(), ticks[-1] + 15)
    ticks = np.r_[ticks, last_tick]
    steps = np.diff(ticks)  # [O]
    metronomic_s = ticks[:-1] / TICKS * period_s

    # The tempo drifts slowly, and half of the players follow the score's tempo marks.
    drift = freedom * 0.055 * _wander(metronomic_s, 6, rng)
    if rng.random() < 0.5 and len(first_note) > 2:
        marked = np.log(np.maximum(np.diff(passage.time_s[first_note]), 1e-4) / steps[:-1])
        drift[:-1] += (marked - np.median(marked)).clip(-0.7, 0.7)
    period = period_s * np.exp(drift)

    # Half of the rubato counts as tempo, and half as the timing of single notes.
    rubato = _rubato(ticks, metronomic_s, pulse, period_s, freedom, rng)
    period = period * np.exp(rubato / 2)
    microtiming = _microtiming(ticks, pulse, period, rng)
    offbeatness = 1 - abs(ticks % TICKS / (TICKS / 2) - 1)  # 0 on the beat, and 1 halfway through it
    swung = ticks + (swing - 0.5) * TICKS * offbeatness
    spans_s = np.diff(swung) / TICKS * period * np.exp(rubato / 2 + min(freedom, 1.6) * microtiming)  # [O]
    spans_s = _with_pauses(spans_s, ticks, passage, pulse, freedom, rng)

    # Motor noise, which stays small beside the shorter of an onset's two intervals.
    seconds = np.r_[0, spans_s.cumsum()]
    shorter_s = np.minimum(np.r_[spans_s, 1], np.r_[1, spans_s])
    jitter_s = np.minimum(rng.uniform(0.003, 0.013), 0.12 * shorter_s)
    seconds = np.maximum.accumulate(seconds + jitter_s * rng.normal(size=len(ticks)))
    return ticks, seconds, np.r_[period, period[-1]]


def _rubato(
    ticks: np.ndarray, metronomic_s: np.ndarray, pulse: Pulse, period_s: float, freedom: float, rng: Generator
) -> np.ndarray:
    """[O]: the log of the factor by which phrasing stretches each interval between `ticks` [O + 1]."""
    starts = ticks[:-1]
    slowness = freedom * 0.05 * _wander(metronomic_s, 0.8, rng)

    # The player slows into the bar line at the end of each phrase, and sometimes on the downbeat too.
    phrase_bars = rng.choice([1, 2, 4, 4, 8])
    phrase_ends = np.arange(rng.integers(phrase_bars), ticks[-1] / pulse.bar_ticks + 1, phrase_bars) * pulse.bar_ticks
    for end in phrase_ends:
        reach = rng.uniform(0.5, 3) * TICKS * max(1.0, 0.5 / period_s)
        ramp = np.where(starts < end + rng.integers(2), 1 - (end - starts) / reach, 0).clip(0)
        slowness += rng.exponential(0.09 * freedom * min(phrase_bars, 4) ** 0.5) * ramp**2

    # One long ritardando.
    if rng.random() < 0.2:
        end = rng.uniform(0.3, 1.3) * ticks[-1]
        reach = rng.uniform(2, 10) * TICKS
        ramp = np.where(starts < end, 1 - (end - starts) / reach, 0).clip(0)
        slowness += rng.uniform(0.2, 0.7) * ramp
    return slowness


def _microtiming(ticks: np.ndarray, pulse: Pulse, period: np.ndarray, rng: Generator) -> np.ndarray:
    """[O]: the log of the factor by which habit and chance stretch each interval between `ticks` [O + 1]."""
    starts = ticks[:-1]
    ends = ticks[1:]
    steps = np.diff(ticks)
    count = len(steps)
    phase = starts % pulse.beat_ticks
    beat = starts % pulse.bar_ticks // pulse.beat_ticks

    # Habits that repeat in every beat and bar: by place, before and after a bar line, and before and after a beat.
    by_phase = rng.normal(0, 0.045, 36)[(phase // 5).astype(int)]
    by_beat = rng.normal(0, 0.025, pulse.beats)[beat.astype(int)]
    stretch = by_phase + by_beat
    before_bar = rng.normal(0.05, 0.05) * (ends % pulse.bar_ticks == 0)
    after_bar = rng.normal(0, 0.05) * (starts % pulse.bar_ticks == 0)
    stretch += before_bar + after_bar
    before_beat = rng.normal(0.02, 0.03) * (ends % pulse.beat_ticks == 0)
    after_beat = rng.normal(0, 0.035) * (phase == 0)
    stretch += before_beat + after_beat

    # Noise, and rare hesitations.
    stretch += rng.normal(0, 0.025, count) + rng.exponential(0.2, count) * (rng.random(count) < 0.04)

    # A value that is shorter than its neighbours is sharpened or softened, and one over 0.7 s is less exact.
    log_neighbours = np.convolve(np.pad(np.log(steps), 1, "edge"), [0.5, 0, 0.5], "valid")
    stretch += rng.normal(0, 0.07) * np.minimum(np.log(steps) - log_neighbours, 0)
    stretch += rng.normal(0, 0.09, count) * (steps * period > 0.7 * TICKS)
    return stretch


def _with_pauses(
    spans_s: np.ndarray, ticks: np.ndarray, passage: Passage, pulse: Pulse, freedom: float, rng: Generator
) -> np.ndarray:
    """The intervals `spans_s` [O] between `ticks` [O + 1], with fermatas, rare gaps, and breaths at the bar lines."""
    count = len(spans_s)
    is_held = np.isin(ticks[:-1], passage.onset[passage.marks & Mark.FERMATA.value > 0])
    is_held |= rng.random(count) < 0.025 * freedom * (spans_s > 3 * np.median(spans_s))
    spans_s = spans_s * np.where(is_held, rng.uniform(1.2, 2.4, count), 1)

    spans_s += rng.exponential(0.12, count) * (rng.random(count) < 0.012 * freedom)
    spans_s += rng.exponential(0.015 * freedom) * rng.exponential(1, count) * (ticks[1:] % pulse.bar_ticks == 0)
    return spans_s


def _extremes(pitch: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each [N]: the lowest and the highest `pitch` [N] in each note's `group` [N]."""
    low = np.full(group.max() + 1, 128)
    high = np.zeros(group.max() + 1, int)
    np.minimum.at(low, group, pitch)
    np.maximum.at(high, group, pitch)
    return low[group], high[group]


def _by_hand(group: np.ndarray, passage: Passage) -> np.ndarray:
    """[N]: the indices `group` [N], each split in two: even for the right hand, and odd for the left."""
    return 2 * group + (passage.staff > 1)


def _chosen_marks(passage: Passage, chord: np.ndarray, length_s: np.ndarray, rng: Generator) -> np.ndarray:
    """[N]: the written marks, and those that the player adds."""
    hand = _by_hand(chord, passage)
    low, high = _extremes(passage.pitch, hand)

    # A chord wider than the hand is mostly rolled, and some players roll narrower ones.
    likes_rolls = rng.random() < 0.2
    roll_chance = np.where(high - low > 15, 0.8, 0) + likes_rolls * 0.08 * (high - low > 6) * (length_s > 0.4)
    is_rolled = rng.random(hand.max() + 1)[hand] < roll_chance
    marks = passage.marks | np.where(is_rolled, Mark.ROLLED.value, 0)

    # Some players decorate a hand's top notes. A short one has room for a mordent alone.
    is_top = (passage.pitch == high) & (passage.length > 0)
    if rng.random() < 0.25:
        chance = np.where(passage.staff == 1, 0.06, 0.005)
        is_decorated = is_top & (length_s > 0.25) & (rng.random(len(is_top)) < chance)
        choices = [mark.value for mark in (Mark.TRILL, Mark.TRILL, Mark.MORDENT, Mark.TURN)]
        marks |= is_decorated * np.where(length_s > 0.45, rng.choice(choices, len(is_top)), Mark.MORDENT.value)
    return np.where(is_top & (length_s > 0.16), marks, marks & ~_SHAKES)


def _pedalling(passage: Passage, pulse: Pulse, ticks: np.ndarray, seconds: np.ndarray, rng: Generator) -> np.ndarray:
    """[P, 2]: the seconds at which the pedal goes down and up. `ticks` and `seconds` [O + 1] are the tempo map."""
    if rng.random() < 0.25:
        return np.zeros((0, 2))

    # The usual span of one pedal is the metrical unit nearest to about a second.
    tick_s = (seconds[-1] - seconds[0]) / (ticks[-1] - ticks[0])
    half_bar = pulse.bar_ticks // 2 if pulse.beats % 2 == 0 else pulse.bar_ticks
    units = np.array([pulse.beat_ticks // (2 + pulse.compound), pulse.beat_ticks, half_bar, pulse.bar_ticks])
    span = units[abs(np.log(units * tick_s) - rng.normal(-0.1, 0.5)).argmin()]

    # The pedal changes at that span, at a new low bass, or on a long note.
    bass = np.full(len(ticks), 128)
    np.minimum.at(bass, np.searchsorted(ticks, passage.onset), passage.pitch)
    is_new_bass = (bass < np.r_[128, bass[:-1]] - 2) & (bass <= np.r_[bass[1:], 128])
    is_long = np.diff(seconds, append=np.inf) > 0.45
    chance = np.where(ticks % span == 0, rng.uniform(0.4, 0.95), rng.uniform(0, 0.08))
    chance = np.maximum(chance, is_new_bass * rng.uniform(0, 0.8))
    chance = np.maximum(chance, is_long * rng.uniform(0.2, 0.9))
    changes_s = seconds[(rng.random(len(ticks)) < chance) | (ticks == ticks[-1])]

    # It goes down after the chord, and up at the next change or earlier.
    count = len(changes_s) - 1
    down_s = changes_s[:-1] + rng.uniform(0.08, 0.25, count)
    up_s = changes_s[1:] + rng.normal(0.02, 0.05, count)
    lifts_early = rng.random(count) < rng.uniform(0, 0.6)
    up_s = np.where(lifts_early, down_s + rng.uniform(0.2, 0.9, count) * (up_s - down_s), up_s)

    # Some stretches have no pedal.
    is_used = _wander(changes_s, 4, rng)[:-1] < rng.normal(0.6, 1)
    pedal_s = np.stack([down_s, up_s], 1)[is_used & (up_s > down_s + 0.05)]
    return np.maximum.accumulate(pedal_s.ravel()).reshape(-1, 2)


def _is_down(pedal_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """Whether the pedal, with its presses `pedal_s` [P, 2], is down at each of `time_s`."""
    return np.searchsorted(pedal_s.ravel(), time_s) % 2 == 1


def _articulation(
    passage: Passage, pulse: Pulse, length_s: np.ndarray, is_pedalled: np.ndarray, freedom: float, rng: Generator
) -> np.ndarray:
    """[N]: the seconds for which each key is held, for notes whose written lengths take `length_s` [N]."""
    count = len(length_s)
    if freedom < 0.2:
        return np.maximum(length_s * rng.uniform(0.85, 1) - rng.uniform(0, 0.04), 0.04)

    # The leaning towards staccato has a term for the player, each hand's note value, the note, and each hand's bar.
    value = _by_hand(np.unique(passage.length, return_inverse=True)[1], passage)
    bar = (passage.onset // pulse.bar_ticks).astype(int)
    leaning = rng.normal(-0.55, 0.6) + rng.normal(0, 0.6, value.max() + 1)[value] + rng.normal(0, 0.45, count)
    leaning += rng.normal(0, 0.6, 2 * bar.max() + 2)[_by_hand(bar, passage)] - 0.6 * np.log(length_s.clip(0.3))
    obeys_dot = (passage.marks & Mark.STACCATO.value > 0) & (rng.random(count) < 0.9)
    is_staccato = (leaning > 0.3) | obeys_dot

    staccato_s = np.minimum(0.042 + rng.exponential(0.1) * length_s, 0.7 * length_s)
    staccato_s = staccato_s * np.exp(rng.normal(0.1, 0.35, count))
    log_overlap = rng.normal(-0.02, 0.1)
    legato_s = length_s * np.exp(rng.normal(log_overlap, 0.15, count)) + rng.normal(0, 0.03, count)

    # The finger must leave a key that is struck again, may leave one that the pedal holds, and lingers on others.
    order = np.lexsort((passage.onset, passage.pitch))
    ends = passage.onset + passage.length
    is_repeated = np.zeros(count, bool)
    is_repeated[order[:-1]] = (np.diff(passage.pitch[order]) == 0) & (passage.onset[order[1:]] <= ends[order[:-1]] + 1)
    leaves_early = is_repeated | (rng.random(count) < np.where(is_pedalled, rng.uniform(0.2, 0.7), 0.12))
    early_s = (length_s - 0.04) * rng.uniform(0.25, 0.92, count)
    legato_s = np.where(leaves_early, np.minimum(legato_s, early_s), legato_s)
    lingers = ~leaves_early & (length_s < 0.5) & (rng.random(count) < rng.exponential(0.08))
    legato_s = legato_s * np.where(lingers, rng.uniform(1.3, 3.5, count), 1)
    return np.where(is_staccato, staccato_s, legato_s).clip(0.03)


def _velocities(
    passage: Passage, pulse: Pulse, chord: np.ndarray, onset_s: np.ndarray, length_s: np.ndarray, rng: Generator
) -> np.ndarray:
    """[N]: unclipped MIDI velocities, as a sum of effects whose sizes are drawn for each player."""
    if rng.random() < 0.07:  # a keyboard without velocities
        return np.full(len(chord), 80.0)
    low, high = _extremes(passage.pitch, chord)
    is_upper = passage.staff == 1
    is_melody = is_upper & (passage.pitch == high)
    is_bass = ~is_upper & (passage.pitch == low)
    is_accented = passage.marks & Mark.ACCENT.value > 0
    metrical_weight = (passage.onset % pulse.bar_ticks == 0) + 0.6 * (passage.onset % pulse.beat_ticks == 0)

    metrical_accent = rng.normal(-0.5, 2.5) + 15 * (rng.random() < 0.03)
    velocity = rng.normal(58, 8) + rng.uniform(0.1, 0.5) * (passage.dynamics - passage.dynamics.mean())
    velocity += rng.uniform(2, 9) * _wander(onset_s, 3, rng) + rng.normal(0, rng.uniform(3, 9), len(chord))
    velocity += rng.normal(8, 5) * is_melody + rng.normal(3, 3) * is_upper
    velocity += rng.normal(2, 2.5) * is_bass + rng.normal(0.18, 0.1) * (passage.pitch - 64)
    velocity += rng.normal(2.5, 2) * np.log(length_s.clip(0.08, 1.5) / 0.25) + 8 * is_accented
    return velocity + metrical_accent * metrical_weight


def _asynchrony(
    passage: Passage, chord: np.ndarray, marks: np.ndarray, velocity: np.ndarray, freedom: float, rng: Generator
) -> np.ndarray:
    """[N]: the seconds by which each note lies after its chord's time."""
    # Loud keys arrive first.
    noise_s = rng.standard_t(4, len(chord)) * rng.uniform(0.003, 0.009)
    offset_s = noise_s - rng.uniform(0, 0.0009) * (velocity - velocity.mean())

    # The hands drift apart, and now and then the left comes well before the right.
    hand = _by_hand(chord, passage)
    count = hand.max() + 1
    hand_s = rng.standard_t(3, count) * 0.008 * freedom * np.exp(rng.normal(0, 0.4))
    anticipation_s = rng.exponential(0.06, count) * (rng.random(count) < rng.exponential(0.02) * freedom)
    hand_s[1::2] -= anticipation_s[1::2]
    offset_s += hand_s[hand].clip(-0.2, 0.1)

    # A rolled chord goes upwards, and starts before its time.
    is_rolled = marks & Mark.ROLLED.value > 0
    for index in np.unique(chord[is_rolled]):
        notes = np.flatnonzero((chord == index) & is_rolled & (passage.length > 0))
        rank = passage.pitch[notes].argsort().argsort()
        offset_s[notes] += rng.uniform(0.022, 0.075) * (rank - rng.uniform(0.3, 1) * (len(notes) - 1))
    return offset_s


def _with_ornaments(
    presses: np.ndarray, passage: Passage, marks: np.ndarray, end_s: np.ndarray, rng: Generator
) -> np.ndarray:
    """`presses` [N, 6], changed in place, and further rows for added grace notes, trills, mordents and turns."""
    _place_grace_notes(presses, passage, rng)
    rows = [presses]
    if rng.random() < 0.2:  # Few scores have as many grace notes as some players' pieces.
        rows.append(_added_grace_notes(presses, passage, rng))

    for note in np.flatnonzero(marks & _SHAKES):
        # The ornament's first press stands for the written note.
        shake = _shake(presses[note], marks[note], end_s[note], rng)
        presses[note, [_RELEASE, _PITCH]] = shake[0, [_RELEASE, _PITCH]]
        rows.append(shake[1:])
    return np.concatenate(rows)


def _place_grace_notes(presses: np.ndarray, passage: Passage, rng: Generator) -> None:
    """Spread each run of written grace notes in `presses` [N, 6]: before the beat, or on it and delaying its chord."""
    graces = np.flatnonzero(passage.length == 0)
    for onset, staff in {(passage.onset[note], passage.staff[note]) for note in graces}:
        is_there = (passage.onset == onset) & (passage.staff == staff)
        run = np.flatnonzero(is_there & (passage.length == 0))
        step_s = rng.uniform(0.04, 0.11)
        on_beat = rng.random() < 0.25

        presses[run, _ONSET] += step_s * (np.arange(len(run)) - (0 if on_beat else len(run)))
        presses[run, _RELEASE] = presses[run, _ONSET] + step_s * rng.uniform(0.7, 1.5)
        presses[run, _VELOCITY] -= 4
        presses[is_there & (passage.length > 0), _ONSET : _RELEASE + 1] += on_beat * step_s * len(run)


def _added_grace_notes(presses: np.ndarray, passage: Passage, rng: Generator) -> np.ndarray:
    """[..., 6]: unwritten grace notes, a step from some of the melody's notes in `presses` [N, 6]."""
    has_room = np.diff(presses[:, _ONSET], prepend=-1) > 0.2
    chosen_onsets = passage.onset[has_room & (rng.random(len(has_room)) < 0.15)]
    _, high = _extremes(passage.pitch, passage.onset.astype(int))
    is_chosen = np.isin(passage.onset, chosen_onsets) & (passage.staff == 1) & (passage.pitch == high)

    added = presses[is_chosen].copy()
    added[:, _RELEASE] = added[:, _ONSET] + rng.normal(0, 0.015, len(added))
    added[:, _ONSET] -= rng.uniform(0.04, 0.1, len(added))
    added[:, _PITCH] += rng.choice([-2, -1, 1, 2, 2], len(added))
    added[:, _VELOCITY] += rng.normal(-6, 6, len(added))
    added[:, _KIND] = GRACE
    return added


def _shake(press: np.ndarray, marks: int, end_s: float, rng: Generator) -> np.ndarray:
    """[..., 6]: the key presses of the trill, turn or mordent on one written note, from its plain `press` [6]."""
    start_s, release_s, pitch, velocity, note, _ = press
    above = rng.choice([1, 2, 2])  # semitones to the upper neighbour
    room_s = max(end_s - start_s, 0.1)
    step_s = min(1 / rng.uniform(9, 16), room_s / 3)

    if marks & Mark.TRILL.value:
        count = max(3, int((end_s - start_s) / step_s * rng.choice([1, 1, 0.7])))
        starts_above = rng.random() < 0.3
        intervals = (np.arange(count) + starts_above) % 2 * above
        # A long trill may close through the lower neighbour.
        below = rng.choice([1, 2])
        if count > 6 and count % 2 and rng.random() < 0.4:
            intervals[-2] = -below
    else:
        is_turn = marks & Mark.TURN.value
        intervals = np.array([0, above, 0, -1, 0] if is_turn else [0, rng.choice([above, -above]), 0])
        count = len(intervals)
        step_s = min(step_s, room_s / count)

    shake = np.tile([0.0, 0, pitch, velocity - 5, note, SHAKE], (count, 1))
    shake[:, _ONSET] = start_s + step_s * (np.arange(count) + rng.normal(0, 0.12, count))
    shake[:, _RELEASE] = shake[:, _ONSET] + step_s * rng.uniform(0.6, 1.2, count)
    shake[:, _PITCH] += intervals
    shake[:, _VELOCITY] += rng.normal(0, 6, count)
    shake[-1, _RELEASE] = max(shake[-1, _RELEASE], release_s)
    return shake


def _with_mistakes(presses: np.ndarray, rng: Generator) -> np.ndarray:
    """`presses` [..., 6] less a few keys that do not sound, and with a few neighbouring keys that are brushed."""
    rate = min(rng.exponential(0.008), 0.05)
    wrong = presses[rng.random(len(presses)) < rate].copy()
    wrong[:, _ONSET] += rng.normal(0, 0.025, len(wrong))
    wrong[:, _RELEASE] = wrong[:, _ONSET] + rng.uniform(0.02, 0.1, len(wrong))
    wrong[:, _PITCH] += rng.choice([-2, -1, 1, 2], len(wrong))
    wrong[:, _VELOCITY] += rng.normal(-15, 10, len(wrong))
    wrong[:, _KIND] = SLIP

    sounding = _at_least_one(rng.random(len(presses)) >= rate)
    return np.concatenate([presses[sounding], wrong])


def _at_least_one(is_kept: np.ndarray) -> np.ndarray:
    """The indices of the presses that are kept. A short passage that would lose them all loses none."""
    return np.flatnonzero(is_kept if is_kept.any() else ~is_kept)


def dampers(
    onset_s: np.ndarray, release_s: np.ndarray, pitch: np.ndarray, pedal_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each [M]: when each key comes up and when its string stops, for presses [M] under the pedal `pedal_s` [P, 2]."""
    # A key comes up before it is struck again.
    order = np.lexsort((onset_s, pitch))
    again_s = np.full(len(pitch), np.inf)
    again_s[order[:-1]] = np.where(np.diff(pitch[order]) == 0, onset_s[order[1:]], np.inf)
    release_s = np.maximum(np.minimum(release_s, again_s - 0.02), onset_s + 0.015)

    # Under the pedal, a string sounds until the pedal lifts or its key is struck again.
    lift_s = np.r_[pedal_s.ravel(), 0][np.searchsorted(pedal_s.ravel(), release_s)]
    sustained_s = np.maximum(np.minimum(lift_s, again_s), release_s)
    return release_s, np.where(_is_down(pedal_s, release_s), sustained_s, release_s)
