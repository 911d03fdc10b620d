"""Monophonic bowed or blown parts as dry audio, by playing an instrument's samples along a pitch and a gain curve.

Each call draws a player: attacks, slurs, intonation, vibrato and swells. The ranges of the draws were set by hand.
Shapes: N samples, P points of a curve, one in every `STEP` samples.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from mtlm.music import Note, Notes
from mtlm.simulation.piano.instruments import RATE, Instrument, nearest
from mtlm.simulation.piano.strings import STEP, smoothly

_OVERSAMPLING = 3
"""Samples are interpolated linearly, so they are first brought to this many times their rate."""
_LOOP_START_S = 0.4
"""A note that outlasts its samples loops over those after this time."""
_LEGATO_GAP_S = 0.004
"""Notes that are less far apart are joined."""
_MAX_SLIDE = 3
"""The widest interval, in semitones, over which a player slides between joined notes."""


class _Player(NamedTuple):
    """The habits of one player. Pitches are in semitones."""

    attack_s: float
    fall_s: float
    swell: float
    """The standard deviation of the log gain's slow changes."""
    vibrato_depth: float
    vibrato_hz: float
    tuning: float
    """An offset of all notes."""
    intonation: float
    """The standard deviation of each note's own offset."""
    slide_s: float
    """The time constant of the slide between joined notes."""
    scoop: float
    """The size of the pitch error at the start of a note that is not slurred."""
    breath: float
    """The amplitude of the noise of breath or bow."""
    sample_shift: float
    """How far from a note's pitch its sample is taken, which shifts the formants."""


def sustain(line: Notes, instrument: Instrument, length: int, rng: Generator) -> np.ndarray:
    """The sound [length] of one player's notes, which do not overlap."""
    mix = np.zeros(length + RATE, np.float32)
    player = _draw_player(rng)
    layers = instrument.touches
    notes = list(line)
    previous = None
    for note, following in zip(notes, [*notes[1:], None], strict=True):
        held_s = note.offset_s - note.onset_s
        start = max(0, round((note.onset_s - rng.uniform(0, 0.015)) * RATE))
        time = np.arange(0, held_s + 0.3, STEP / RATE)  # [P], with room for the release
        is_slurred = previous is not None and _is_joined(previous, note) and previous.pitch != note.pitch

        # The vibrato, which sets in gradually, moves both the pitch and the gain.
        depth = player.vibrato_depth * rng.lognormal(0, 0.3) * (time / rng.uniform(0.05, 0.4)).clip(max=1)
        wave = np.sin(2 * np.pi * player.vibrato_hz * rng.lognormal(0, 0.05) * time + rng.uniform(0, 7))
        pitch = _pitch_curve(note, previous if is_slurred else None, following, depth * wave, time, player, rng)
        gain = _gain_curve(held_s, is_slurred, 0.4 * depth * wave, time, player, rng)

        # A nearby sample is played at the speed that gives the pitch. A slurred note skips the sample's attack.
        velocity = note.velocity or 60
        samples = layers[nearest(list(layers), velocity + rng.normal(0, 12))]
        source = nearest(list(samples), note.pitch + player.sample_shift)
        skip_s = rng.uniform(0.05, 0.8) if is_slurred or rng.random() < 0.2 else 0
        speed = smoothly(2 ** ((pitch - source) / 12))
        sound = _read(_levelled(samples[source]), speed, skip_s)

        # Breath or bow noise is loudest at the attack.
        noise = rng.standard_normal(len(sound), np.float32)
        sound += player.breath * noise * smoothly(1 + 3 * np.exp(-time / 0.04))
        sound = (sound * smoothly(gain * (velocity / 60) ** 2))[: len(mix) - start]
        mix[start : start + len(sound)] += sound
        previous = note
    return signal.fftconvolve(mix[:length], _body(rng))[:length]


def _draw_player(rng: Generator) -> _Player:
    return _Player(
        attack_s=np.exp(rng.uniform(-4.6, -2.2)),
        fall_s=np.exp(rng.uniform(-4.6, -3)),
        swell=rng.uniform(0.05, 0.4),
        vibrato_depth=(rng.random() < 0.6) * min(rng.exponential(0.2), 0.75),
        vibrato_hz=rng.uniform(4.5, 7),
        tuning=rng.normal(0, 0.06),
        intonation=rng.uniform(0.02, 0.13),
        slide_s=rng.exponential(0.008) + 1e-3,
        scoop=rng.exponential(0.2),
        breath=10 ** rng.uniform(-3, -1.2),
        sample_shift=rng.normal(0, 1.5),
    )


def _is_joined(first: Note, second: Note) -> bool:
    return second.onset_s - first.offset_s < _LEGATO_GAP_S


def _pitch_curve(
    note: Note,
    slurred_from: Note | None,
    following: Note | None,
    vibrato: np.ndarray,
    time: np.ndarray,
    player: _Player,
    rng: Generator,
) -> np.ndarray:
    """The MIDI pitch [P] of `note` at `time` [P], in seconds from its onset. `vibrato` [P] is in semitones."""
    pitch = note.pitch + player.tuning + np.clip(rng.normal(0, player.intonation), -0.3, 0.3) + vibrato
    pitch += 0.4 * player.intonation * _smooth_noise(time, 0.15, rng)

    # Each of two joined notes makes half of the slide between them.
    if slurred_from is not None:
        pitch += np.clip(slurred_from.pitch - note.pitch, -_MAX_SLIDE, _MAX_SLIDE) / 2 * np.exp(-time / player.slide_s)
    else:
        pitch += player.scoop * rng.normal(-0.5, 1) * np.exp(-time / rng.uniform(0.015, 0.06))
    if following is not None and _is_joined(note, following):
        held_s = note.offset_s - note.onset_s
        progress = np.exp(np.minimum(time - held_s, 0) / player.slide_s)
        pitch += np.clip(following.pitch - note.pitch, -_MAX_SLIDE, _MAX_SLIDE) / 2 * progress
    return pitch


def _gain_curve(
    held_s: float, is_slurred: bool, tremolo: np.ndarray, time: np.ndarray, player: _Player, rng: Generator
) -> np.ndarray:
    """The gain [P] of a note at `time` [P], in seconds from its onset. `tremolo` [P] is added to the log gain."""
    attack_s = player.attack_s * rng.lognormal(0, 0.4) * (0.6 if is_slurred else 1)
    rise = 1 - np.exp(-((time / attack_s) ** 1.3))

    # The note tapers off before its end, and then decays exponentially.
    log_decay = (time - held_s + 0.02).clip(0) / (player.fall_s * rng.lognormal(0, 0.3))
    taper_depth = rng.uniform(0, 0.75)
    taper_s = rng.uniform(0.04, 0.25)
    taper = 1 - taper_depth * ((time - held_s) / taper_s + 1).clip(0, 1)

    log_swell = player.swell * _smooth_noise(time, 0.35, rng)
    return rise * taper * np.exp(log_swell - log_decay.clip(max=30) + tremolo)


def _smooth_noise(time: np.ndarray, step_s: float, rng: Generator) -> np.ndarray:
    """Standard normal draws `step_s` apart, interpolated at `time` [P]."""
    knots = np.arange(-rng.uniform(0, step_s), time[-1] + step_s, step_s)
    return np.interp(time, knots, rng.normal(size=len(knots)))


@cache
def _levelled(note: object) -> np.ndarray:
    """A note's samples up to its release, oversampled, and at an even loudness: the gain curve sets that."""
    samples = np.asarray(note)[: 3 * RATE]
    rms = np.sqrt(ndimage.uniform_filter1d(np.square(samples), RATE // 12).clip(1e-12))
    release = np.flatnonzero(rms > 0.5 * np.median(rms))[-1]
    even = samples / np.maximum(rms, 0.1 * np.median(rms))
    return signal.resample_poly(even[: max(release, RATE // 2)], _OVERSAMPLING, 1).astype(np.float32)


def _read(samples: np.ndarray, speed: np.ndarray, skip_s: float) -> np.ndarray:
    """Oversampled `samples` played at `speed` [N] from `skip_s` on: [N]. Past their end they run back and forth."""
    place = (speed.cumsum(dtype=np.float64) + skip_s * RATE) * _OVERSAMPLING
    last = len(samples) - 2
    if place[-1] > last:
        loop = last - min(_LOOP_START_S * RATE * _OVERSAMPLING, last / 2)
        reflected = last - loop + np.abs((place - last) % (2 * loop) - loop)
        place = np.where(place > last, reflected, place)

    whole = place.astype(np.int32)
    fraction = (place - whole).astype(np.float32)
    return samples[whole] + fraction * (samples[whole + 1] - samples[whole])


def _body(rng: Generator) -> np.ndarray:
    """The impulse response of an instrument's body, which gives each partial a gain that moves with the pitch."""
    time = np.arange(RATE // 25) / RATE
    ringing = rng.normal(size=len(time)) * np.exp(-time / rng.uniform(0.001, 0.008))
    ringing *= rng.uniform(0, 1.2) / np.linalg.norm(ringing)
    ringing[0] += 1  # the direct sound
    return (ringing / np.linalg.norm(ringing)).astype(np.float32)
