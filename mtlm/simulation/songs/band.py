"""A band that accompanies a tune: drums, bass, chords and solos, as General MIDI messages with times in seconds.

Each call draws its own style, from distributions that were set by hand. A *step* is the index of a sixteenth note in
the song, and a *pattern* says for each step of a bar or more whether a stroke is played.
"""

from collections.abc import Iterator
from typing import NamedTuple

import mido
import numpy as np
from numpy.random import Generator

from mtlm.simulation.songs.singer import Tune, wavering

# General MIDI programs. One that is listed twice is drawn twice as often.
_KITS = (0, 0, 8, 16, 24, 25, 32, 40)
_GUITARS = (24, 25, 25, 26, 27, 27, 28, 29, 29, 30, 30)
_KEYS = (0, 0, 0, 0, 0, 1, 2, 4, 4, 5, 7, 11, 16, 17, 18, 19, 21, 45, 46, 48, 48, 49, 50, 61, 62, 105)
_SYNTHESISERS = (4, 5, 38, 50, 51, 62, 63, 80, 81, 81, 84, 87, 88, 89, 90, 90, 93, 95, 99)
_DRUM_MACHINES = (24, 25)
_SYNTHESISED_BASSES = (38, 39, 87)
ELECTRIC_GUITARS = (26, 27, 27, 28, 29, 29, 30, 30)
_WINDS = (22, 22, 56, 57, 59, 60, 64, 65, 65, 66, 66, 67, 68, 69, 70, 71, 73, 75, 77, 109, 111)
LEADS = (*2 * ELECTRIC_GUITARS, *_WINDS, 0, 0, 11, 16, 18, 21, 24, 25, 40, 40, 40, 41, 42, 48, 80, 81, 104, 110)
LONE_LEADS = (*LEADS, 72, 74, 78, 78, 79)

# General MIDI drum keys.
_KICKS = (35, 36)
_SNARES = (38, 38, 40, 40, 37, 39)
_TIMEKEEPERS = (42, 42, 42, 46, 44, 51, 54, 70)  # hi-hats, ride, tambourine and maracas
_CRASHES = (49, 57)
_FILL_DRUMS = (38, 43, 45, 47, 50)

# Channels. The chords are played on 1 to 3.
_BASS = 0
_LEADS = (5, 6)  # on the left and on the right
_DRUMS = 9

# Controllers.
_VOLUME = 7
_PAN = 10
_EXPRESSION = 11

_BEND_PER_SEMITONE = 4096
_VOICINGS = ((0, 7, 12), (0, 7, 12, 16, 19, 24), (12, 16, 19), (0, 7, 16, 19), (7, 12, 16, 22), (4, 7, 12, 14))
"""Of a major chord, in semitones over its root."""
_STYLES = {"band": 0.5, "electronic": 0.15, "acoustic": 0.23, "chamber": 0.12}
"""The probability of each line-up. An acoustic one has one or two players of chords, and at times a bass."""
_CHAMBER_PLAYERS = (*_WINDS, 40, 40, 41, 41, 42, 42, 48, 48, 49, 61)
"""The programs of a chamber group: winds and strings, which hold their notes as a singer does."""
_CHAMBER_REGISTERS = (43, 52, 58, 65)
"""The lowest pitch of each of its parts."""
_CHORD_STYLES = {"held": 0.2, "strummed": 0.3, "chugged": 0.2, "off-beat": 0.1, "broken": 0.2}
"""The probability of each way to play chords."""

Timed = tuple[float, mido.Message]


class Bars(NamedTuple):
    """The time grid and the harmony of a song."""

    time_s: np.ndarray
    """[bars * sixteenths + 1]: when each sixteenth starts, swing and all."""
    sixteenths: int
    """In a bar."""
    chords: np.ndarray
    """[bars * sixteenths, 2]: the root's pitch class, and 1 for minor."""


def harmonised(
    start: np.ndarray, length: np.ndarray, pitch: np.ndarray, size: int, count: int, rng: Generator
) -> np.ndarray:
    """`Bars.chords` for `count` bars of `size` sixteenths: in each bar or half, a triad that fits the tune.

    The tune's notes have a `start` and a `length` in sixteenths, and a MIDI `pitch`.
    """
    span = size // 2 if size == 16 and rng.random() < 0.25 else size  # sixteenths a chord
    spans = count * size // span

    # How long each pitch class is sung in each span.
    sung = np.zeros((spans, 12))
    span_of_note = (start // span).astype(int).clip(0, spans - 1)
    np.add.at(sung, (span_of_note, pitch % 12), length.clip(max=6))
    in_key = sung.sum(0) > 0.03 * sung.sum()

    # Triad 2 * root is major, and 2 * root + 1 minor. It scores for the tune's notes that it holds, and for the key.
    on_c = [np.isin(range(12), (0, third, 7)) for third in (4, 3)]
    triads = np.array([np.roll(triad, root) for root in range(12) for triad in on_c])  # [24, 12]
    log_weights = sung @ triads.T / span * 3 + 2.5 * (triads @ in_key.astype(int))
    drawn = (log_weights + rng.gumbel(size=(spans, 24))).argmax(1)

    # Some spans keep the chord before.
    changes = rng.random(spans) > rng.beta(1, 3)
    chords = drawn[np.maximum.accumulate(np.arange(spans) * changes)]
    return np.c_[chords // 2, chords % 2].repeat(span, 0)


def accompaniment(bars: Bars, rng: Generator) -> list[Timed]:
    """The rhythm section's messages, unsorted.

    Guitars and synthesisers play on the left, so that they can go through an amplifier, and the rest on the right.
    """
    events: list[Timed] = []
    style = rng.choice(list(_STYLES), p=list(_STYLES.values()))
    if style == "chamber":
        return _chamber_group(bars, rng)
    is_electronic, is_acoustic = style == "electronic", style == "acoustic"
    if not is_acoustic and rng.random() < 0.92:
        kit = rng.choice(_DRUM_MACHINES if is_electronic else _KITS)
        events += _setting(_DRUMS, kit, rng.uniform(85, 127), False, rng)
        events += _drums(bars, is_electronic, rng)
    if not is_acoustic or rng.random() < 0.25:
        program = rng.choice(_SYNTHESISED_BASSES if is_electronic else range(32, 40))
        events += _setting(_BASS, program, rng.uniform(75, 120), False, rng)
        events += _bass(bars, rng)

    chord_players = rng.integers(1, 3 if is_acoustic else 4)
    for channel in range(1, 1 + chord_players):
        is_amplified = rng.random() < (0.8 if is_electronic else 0.55)
        amplified = _SYNTHESISERS if is_electronic else _GUITARS[:3] if is_acoustic else _GUITARS
        program = rng.choice(amplified if is_amplified else _KEYS)
        events += _setting(channel, program, rng.uniform(60, 105), is_amplified, rng)
        events += _chords(bars, channel, rng)
    return events


def _chamber_group(bars: Bars, rng: Generator) -> list[Timed]:
    """Four players who each go from one note of the chord to another."""
    events = []
    for channel, lowest in enumerate(_CHAMBER_REGISTERS):
        pattern = _pattern(bars, 1, rng.uniform(0.2, 1), rng.uniform(0, 0.3), 0, rng)
        steps, onset_s, offset_s = np.array(list(_strokes(bars, pattern, 1, rng))).reshape(-1, 3).T
        root, minor = bars.chords[steps.astype(int)].T
        interval = np.choose(rng.integers(3, size=len(root)), [0, 4 - minor, 7])
        pitch = lowest + (root + interval - lowest) % 12
        events += _line(Tune(onset_s, offset_s, pitch), channel, rng.choice(_CHAMBER_PLAYERS), False, rng)
    return events


def solo(tune: Tune, program: int, left: bool, rng: Generator) -> list[Timed]:
    """A soloist's line, on the left or on the right."""
    return _line(tune, _LEADS[not left], program, left, rng)


def _line(tune: Tune, channel: int, program: int, left: bool, rng: Generator) -> list[Timed]:
    """One instrument's line, with bends, slides and vibrato if it can have them."""
    events = list(_setting(channel, program, rng.uniform(85, 127), left, rng))
    can_bend = program > 20  # pianos, mallets and organs come first
    bend_prob = can_bend * rng.uniform(0, 0.5)
    vibrato = can_bend * rng.exponential(0.2)  # semitones
    unsteadiness = can_bend * rng.exponential(0.04)
    swells = program >= 40  # bowed or blown

    steps = np.diff(tune.pitch, prepend=tune.pitch[:1])
    for onset_s, offset_s, pitch, step in zip(*tune, steps, strict=True):
        age_s = np.arange(0, offset_s - onset_s, 0.015)

        # A bend rises into the note from one or two semitones below, or slides from the note before.
        depth = (rng.random() < bend_prob) * rng.choice([-1, -2, -step])
        bend = depth * np.exp(-((age_s / rng.uniform(0.04, 0.15)) ** 2))
        oscillation = (age_s / 0.3).clip(max=1) * np.sin(2 * np.pi * rng.uniform(5, 7) * age_s)
        bend += vibrato * oscillation + (0.3 * vibrato + unsteadiness) * wavering(len(age_s), 8, rng)
        bend += unsteadiness * rng.normal(0, 2)

        wheel = (_BEND_PER_SEMITONE * bend).clip(-8192, 8191)
        for time_s, amount in zip(onset_s + age_s, wheel, strict=True):
            events.append((time_s, mido.Message("pitchwheel", channel=channel, pitch=int(amount))))
        if swells:
            expression = (100 + 12 * wavering(len(age_s), 12, rng)).clip(40, 127).astype(int)
            for time_s, value in zip(onset_s + age_s[::3], expression[::3].tolist(), strict=True):
                events.append(
                    (time_s, mido.Message("control_change", channel=channel, control=_EXPRESSION, value=value))
                )
        events += _note(channel, onset_s, offset_s - 0.005, pitch, rng.normal(95, 10))
    return events


def _setting(channel: int, program: int, volume: float, left: bool, rng: Generator) -> Iterator[Timed]:
    """A channel's program, volume and side, and a tuning that is a few cents off."""
    yield 0, mido.Message("program_change", channel=channel, program=int(program))
    yield 0, mido.Message("control_change", channel=channel, control=_VOLUME, value=int(volume))
    yield 0, mido.Message("control_change", channel=channel, control=_PAN, value=0 if left else 127)
    yield 0, mido.Message("pitchwheel", channel=channel, pitch=int(rng.normal(0, 250)))


def _note(channel: int, onset_s: float, offset_s: float, pitch: int, velocity: float) -> list[Timed]:
    """A note's two messages, or none if it ends before it starts or before time 0."""
    if offset_s <= max(onset_s, 0):
        return []
    key = int(np.clip(pitch, 0, 127))
    on = mido.Message("note_on", channel=channel, note=key, velocity=int(np.clip(velocity, 20, 127)))
    return [(max(onset_s, 0), on), (offset_s, on.copy(velocity=0))]


def _strokes(bars: Bars, pattern: np.ndarray, legato: float, rng: Generator) -> Iterator[tuple[int, float, float]]:
    """The step, onset and offset of each stroke of a repeated `pattern`, with a few left out.

    A stroke lasts for the share `legato` of the time to the next.
    """
    total = len(bars.chords)
    steps = np.flatnonzero(np.resize(pattern, total) & (rng.random(total) > 0.04))
    for step, following in zip(steps, [*steps[1:], total], strict=False):
        onset_s = bars.time_s[step] + rng.normal(0, 0.007)
        offset_s = onset_s + legato * (bars.time_s[following] - onset_s) - 0.02
        yield int(step), onset_s, offset_s


def _pattern(bars: Bars, first: float, beat: float, eighth: float, sixteenth: float, rng: Generator) -> np.ndarray:
    """A pattern of one or two bars, from the probability of a stroke on the downbeat and at each metrical level."""
    probs = np.resize([beat, sixteenth, eighth, sixteenth], bars.sixteenths)
    probs[0] = first
    size = bars.sixteenths * rng.integers(1, 3)
    return rng.random(size) < np.resize(probs, size)


def _drums(bars: Bars, is_machine: bool, rng: Generator) -> Iterator[Timed]:
    """Kick, snare, a cymbal that keeps time, a crash every few bars, and a fill that ends every fourth."""
    size = bars.sixteenths
    in_bar = np.arange(size)
    if size == 16:
        backbeats = [(4, 12), (8,), (4, 6, 12), (12,)][rng.choice(4, p=[0.76, 0.1, 0.09, 0.05])]
    else:
        backbeats = (4, 8)[rng.integers(2) :]
    snare = np.isin(in_bar, backbeats)

    kick = _pattern(bars, 0.97, 0.75, 0.25, 0.05, rng)
    if is_machine and rng.random() < 0.6:
        kick = in_bar % 4 == 0
    may_double_snare = is_machine or rng.random() < 0.2
    kick &= ~np.resize(snare, len(kick)) | may_double_snare

    is_straight = rng.random() < 0.93
    cymbal = in_bar % rng.choice([1, 2, 2, 2, 4]) == 0 if is_straight else in_bar % 4 == 2

    # The key, pattern and mean velocity of each drum.
    parts = (
        (rng.choice(_KICKS), kick, 110),
        (rng.choice(_SNARES), snare, 108),
        (rng.choice(_TIMEKEEPERS), cymbal, rng.uniform(50, 100)),
        (rng.choice(_CRASHES), np.arange(size * rng.choice([2, 4, 8])) == 0, rng.uniform(50, 105)),
    )
    accent = rng.uniform(0, 25)  # the velocity that a stroke between the beats loses
    for key, pattern, mean_velocity in parts:
        for step, onset_s, _ in _strokes(bars, pattern, 1, rng):
            velocity = rng.normal(mean_velocity - accent * (step % 4 > 0), 7)
            yield from _note(_DRUMS, onset_s, onset_s + 0.1, key, velocity)

    fill = np.arange(4 * size) >= 4 * size - rng.choice([0, 2, 4, 8])
    for _, onset_s, _ in _strokes(bars, fill, 1, rng):
        yield from _note(_DRUMS, onset_s, onset_s + 0.1, rng.choice(_FILL_DRUMS), rng.normal(95, 10))


def _bass(bars: Bars, rng: Generator) -> Iterator[Timed]:
    """Roots in eighths, quarters or a sparse pattern. After the downbeat, the bass may walk to another note."""
    beat, eighth, sixteenth = [(1, 1, 0), (1, 0.1, 0), (0.5, 0.35, 0.1)][rng.integers(3)]
    pattern = _pattern(bars, 0.97, beat, eighth, sixteenth, rng)
    walk_prob = rng.beta(0.6, 1.2)
    lowest = rng.integers(27, 36)
    legato = rng.uniform(0.7, 1)

    for step, onset_s, offset_s in _strokes(bars, pattern, legato, rng):
        root, minor = bars.chords[step]
        interval = rng.choice([4 - minor, 7, 7, 12, -2])
        walks = step % bars.sixteenths > 0 and rng.random() < walk_prob
        pitch = lowest + (root - lowest) % 12 + interval * walks
        yield from _note(_BASS, onset_s, offset_s, pitch, rng.normal(98, 8))


def _chords(bars: Bars, channel: int, rng: Generator) -> Iterator[Timed]:
    """The chords in one voicing and one of `_CHORD_STYLES`."""
    style = rng.choice(list(_CHORD_STYLES), p=list(_CHORD_STYLES.values()))
    stroke_probs: dict[str, tuple[float, float, float, float]] = {
        "held": (1, 0, 0, 0),
        "strummed": (0.95, 0.7, 0.5, 0.15),
        "chugged": (1, 1, 1, 0),
        "off-beat": (0, 0, 1, 0),
        "broken": (1, 0.95, 0.9, rng.choice([0, 0.8])),
    }
    pattern = np.resize(_pattern(bars, *stroke_probs[style], rng), len(bars.chords))
    if style != "off-beat":
        pattern[1:] |= np.diff(bars.chords, axis=0).any(1)  # a stroke at each change of chord

    voicing = np.array(_VOICINGS[rng.integers(len(_VOICINGS))])
    is_third = voicing % 12 == 4
    lowest = rng.integers(38, 58)
    strum_s = rng.exponential(0.005)  # from one string to the next
    legato = rng.uniform(0.3, 0.6) if style == "off-beat" else min(rng.uniform(0.6, 1.6), 1)

    for step, onset_s, offset_s in _strokes(bars, pattern, legato, rng):
        root, minor = bars.chords[step]
        pitches = lowest + (root - lowest) % 12 + voicing - minor * is_third
        velocity = rng.normal(84, 9)
        if style == "broken":  # One note, left to ring.
            pitches = [rng.choice(pitches)]
            offset_s = offset_s + 2 * (offset_s - onset_s)
        if step % 4:  # An upstroke.
            pitches = pitches[::-1]
        for index, pitch in enumerate(pitches):
            yield from _note(channel, onset_s + index * strum_s, offset_s, pitch, rng.normal(velocity, 5))
