"""Struck and plucked notes as dry audio: an instrument's samples, retuned, filtered and damped.

Each call draws its own tuning, voicing, dampers, pedal and action noise. The ranges of the draws were set by hand.
Shapes: N samples, P points of an envelope, one in every `STEP` samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import fft, signal

from mtlm.music import Notes
from mtlm.simulation.piano.instruments import KEYS, RATE, Instrument, hz, nearest

STEP = 80
"""The samples from one point of an envelope to the next."""

_HIGHEST_DAMPER = 89
"""The highest MIDI pitch whose strings have a damper."""
_UNDAMPED_FALL_S = 0.4
"""The time constant with which a higher note fades after its release."""
_SILENT_GAIN = 4e-4
"""A note ends when its envelope has fallen to this."""
_FILTER_STEP = 8
"""A key's filter is computed for one in this many frequency bins."""
_FAST_FFT_SIZES = np.unique([fft.next_fast_len(size, real=True) for size in range(1000, 24 * RATE, 50)])
_RAMP = np.arange(STEP, dtype=np.float32) / STEP


class _Piano(NamedTuple):
    """How one simulated piano departs from its instrument's samples."""

    cents: float
    """The tuning of all keys."""
    stretch: float
    """Cents of further tuning for each semitone above the middle."""
    mistuning: float
    """The standard deviation of each key's own tuning, in cents."""
    unevenness_db: float
    """The standard deviation of each partial's gain."""
    sample_shift: float
    """How many semitones from a key its sample is taken, which shifts the timbre."""
    damper_s: float
    """The time constant of a damped string at middle C."""
    damper_delay_s: float
    """From a key's release to its damper's landing."""
    leak: float
    """The share of a note's amplitude that the damper stops only slowly."""
    velocity_power: float
    """The slope of the log gain against the log velocity, at velocity 60."""
    tilt: float
    """The change of the log gain for each semitone."""
    treble_loss: float
    """Its further fall for each semitone above pitch 80."""
    knocks: np.ndarray
    """[count, N]: the noises of the action."""
    strike_noise: float
    """The amplitude of a knock at a key's onset, relative to its note."""
    release_noise: float
    """The amplitude of a knock at a key's release."""


class _Voicing(NamedTuple):
    """How one key departs from its samples, at every velocity."""

    pitch: float
    """The MIDI pitch to which it is tuned."""
    source: float
    """The pitch near which its sample is taken."""
    gains: np.ndarray
    """[partials]"""
    beating: np.ndarray
    """[partials]: the depth of each one's amplitude modulation."""
    beat_rate: float
    """In radians a second."""
    decay: float
    """A further decay, per second."""


def strokes(instrument: Instrument, seconds: float, rng: Generator) -> torch.Tensor:
    """The first `seconds` [88, N] of every key, dry and at a medium velocity."""
    length = round(seconds * RATE)
    starts = []
    for key in KEYS:
        soft_and_hard = _soft_and_hard(instrument.notes, _draw_voicing(key, 0, 0, rng), 2 * length)
        start = soft_and_hard.mean(0)[:length]
        starts.append(np.pad(start, (0, length - len(start))))
    return torch.from_numpy(np.stack(starts))


def smoothly(points: np.ndarray) -> np.ndarray:
    """An envelope's `points` [P], interpolated linearly: [P * STEP]."""
    points = points.astype(np.float32)
    slopes = np.diff(points, append=points[-1:])
    return (points[:, None] + slopes[:, None] * _RAMP).ravel()


def strike(
    notes: Notes, pedal: Sequence[tuple[float, float]], instrument: Instrument, length: int, rng: Generator
) -> np.ndarray:
    """The sound [length] of `notes`. `pedal` has the times (down, up); with none, each note is damped at its offset."""
    mix = np.zeros(length + 12 * RATE, np.float32)  # with room for the last notes to ring
    piano = _draw_piano(instrument, rng)
    damping = _damping(pedal, len(mix) // STEP, rng)  # [P]
    velocity_shift = rng.normal(0, 8)  # makes the timbre harder or softer, at the same loudness
    layers = instrument.touches

    pitches = notes.pitch.numpy()
    onsets = notes.onset_s.numpy()
    offsets = notes.offset_s.numpy()
    releases = notes.release_s.numpy() if pedal and notes.release_s is not None else offsets
    velocities = np.full(len(notes), 60) if notes.velocity is None else notes.velocity.numpy()

    for pitch in np.unique(pitches).tolist():
        on_key = np.flatnonzero(pitches == pitch)
        voicing, level, fall_s = _draw_key(pitch, piano, rng)
        needed = round(((offsets - onsets)[on_key].max() + 1) * RATE)
        strokes_of_layer = {}

        for index in on_key:
            velocity = velocities[index]
            layer = nearest(list(layers), velocity + velocity_shift + rng.normal(0, 4))
            if layer not in strokes_of_layer:
                strokes_of_layer[layer] = _soft_and_hard(layers[layer], voicing, needed)
            soft, hard = strokes_of_layer[layer]

            start = round(onsets[index] * RATE)
            damped_s = releases[index] - onsets[index] + piano.damper_delay_s * rng.uniform(0.5, 1.5)
            repeats_s = onsets[on_key][onsets[on_key] > onsets[index]] - onsets[index]
            note_damping = damping[start // STEP :][: len(soft) // STEP]
            envelope = _envelope(note_damping, damped_s, fall_s, piano.leak, repeats_s, rng)

            # The velocity sets both the timbre and the gain. The polarity is random.
            hardness = np.float32(np.clip(0.9 + 0.9 * np.log(max(velocity + velocity_shift, 8) / layer), 0, 1.5))
            gain = np.exp(piano.velocity_power * ((velocity / 60) ** 0.5 - 1) / 0.5)
            size = len(envelope) * STEP
            sound = soft[:size] * (1 - hardness) + hard[:size] * hardness
            sound *= smoothly(envelope * gain * level * rng.choice([-1, 1]))
            mix[start : start + len(sound)] += sound

            _add_knock(mix, start, piano.strike_noise * gain, piano.knocks, rng)
            _add_knock(mix, round((releases[index] + 0.02) * RATE), piano.release_noise, piano.knocks, rng)

    _add_stray_noises(mix, length, pedal, piano.knocks, rng)
    mix = mix[:length]
    if not pedal:
        return mix
    return mix + _resonance(mix, smoothly(1 - damping)[:length], instrument, rng)


def _draw_piano(instrument: Instrument, rng: Generator) -> _Piano:
    return _Piano(
        cents=rng.normal(0, 5),
        stretch=rng.uniform(-0.1, 0.3),
        mistuning=rng.uniform(1, 9 if rng.random() < 0.15 else 4),
        unevenness_db=rng.uniform(0.5, 5.5),
        sample_shift=rng.normal(0, 1.5),
        damper_s=np.exp(rng.uniform(-4.3, -2.5)),
        damper_delay_s=rng.uniform(-0.008, 0.03),
        leak=10 ** rng.uniform(-2.8, -1.3),
        velocity_power=rng.uniform(1.6, 2.4),
        tilt=rng.normal(-0.002, 0.007),
        treble_loss=rng.uniform(0, 0.04),
        knocks=_knocks(rng) * instrument.is_piano,
        strike_noise=10 ** rng.uniform(-2, -0.3),
        release_noise=10 ** rng.uniform(-2.6, -1),
    )


def _draw_key(pitch: int, piano: _Piano, rng: Generator) -> tuple[_Voicing, float, float]:
    """One key's voicing, its gain, and the time constant of its damped string in seconds."""
    cents = piano.cents + piano.stretch * (pitch - 64) + rng.normal(0, piano.mistuning)
    voicing = _draw_voicing(pitch + cents / 100, piano.sample_shift, piano.unevenness_db, rng)
    level = np.exp(piano.tilt * (pitch - 60) - piano.treble_loss * max(pitch - 80, 0) + rng.normal(0, 0.13))
    if pitch > _HIGHEST_DAMPER:
        return voicing, level, _UNDAMPED_FALL_S
    return voicing, level, piano.damper_s * 2 ** ((60 - pitch) / 30) * rng.lognormal(0, 0.25)


def _draw_voicing(pitch: float, sample_shift: float, unevenness_db: float, rng: Generator) -> _Voicing:
    partials = int(RATE / 2 / hz(pitch)) + 3
    gains = 10 ** (rng.normal(0, unevenness_db, partials) / 20)
    # The second partial of a real string often outweighs the first, and each partial swells and fades by itself.
    gains[:2] *= 10 ** (-rng.uniform(0, unevenness_db) / 20)
    beating = rng.normal(0, unevenness_db / 11, partials)
    source = pitch + sample_shift + rng.normal(0, 1)
    return _Voicing(pitch, source, gains, beating, beat_rate=rng.uniform(1, 9), decay=rng.uniform(-0.15, 0.5))


def _damping(pedal: Sequence[tuple[float, float]], points: int, rng: Generator) -> np.ndarray:
    """How firmly the pedal lets the dampers lie on the strings [points], from 0 to 1.

    The foot takes time, and does not always come right up. So a quick or a half change lets the bass ring on.
    """
    if not pedal:
        return np.ones(points, np.float32)

    # The pedal is up in the even stages between its changes, and down in the odd ones.
    changes_s = np.ravel(pedal)
    stages = len(changes_s) + 1
    stage = np.searchsorted(changes_s, np.arange(points) * STEP / RATE)  # [points]
    is_half_up = rng.random(stages) < rng.beta(0.5, 1.5)
    up_depth = is_half_up * rng.uniform(0.15, 0.45, stages)
    down_depth = rng.uniform(0.65, 1, stages)
    depth = np.where(stage % 2, down_depth[stage], up_depth[stage])

    window = signal.windows.hann(2 * rng.integers(8, 28) + 1)
    depth = np.convolve(depth, window / window.sum(), "same")
    lifted_depth = rng.uniform(0.47, 0.68)  # at which the dampers leave the strings
    return (((lifted_depth - depth) / 0.3).clip(0, 1) ** 1.5).astype(np.float32)


def _envelope(
    damping: np.ndarray, damped_s: float, fall_s: float, leak: float, repeats_s: np.ndarray, rng: Generator
) -> np.ndarray:
    """The points of one note's gain, until it is silent. Times count from its onset.

    Args:
        damping: [P], from `_damping`.
        damped_s: when its damper lands, unless the pedal holds it.
        fall_s: the time constant of the damped string.
        leak: the share of the amplitude that the damper stops only slowly.
        repeats_s: when the key is struck again. Each time, the string loses most of its old motion.
    """
    time = np.arange(len(damping), dtype=np.float32) * (STEP / RATE)
    contact_s = (damping * (time > damped_s)).cumsum() * (STEP / RATE)  # for how long the damper has acted
    gain = (1 - leak) * np.exp(-np.minimum(contact_s / fall_s, 30)) + leak * np.exp(-4 * contact_s)
    gain *= rng.uniform(0.05, 0.65) ** np.searchsorted(repeats_s, time).clip(max=9)
    gain *= ((time[-1] - time) / min(0.7, time[-1] / 2)).clip(max=1)  # fades out before the sample ends
    return gain[: 1 + (gain > _SILENT_GAIN).sum()]


def _resonance(dry: np.ndarray, undamped: np.ndarray, instrument: Instrument, rng: Generator) -> np.ndarray:
    """The sympathetic resonance [N] of all strings to `dry` [N], as far as they are `undamped` [N]."""
    # The impulse response is a random mix of all notes, less their attacks.
    response = np.zeros(2 * RATE, np.float32)
    for pitch, note in instrument.notes.items():
        delay = rng.integers(RATE // 100)
        ringing = note.numpy()[RATE // 10 :][: len(response) - delay]
        response[delay : delay + len(ringing)] += rng.normal() * min(1, 2 ** ((60 - pitch) / 24)) * ringing
    response += response.std() * rng.uniform(0, 1) * rng.standard_normal(len(response), np.float32)
    response *= np.linspace(1, 0, len(response), dtype=np.float32) ** 2

    excitation = dry * undamped
    wet = signal.fftconvolve(excitation, response)[: len(dry)] * undamped
    level_db = rng.uniform(-32, -12)
    return wet * np.float32(10 ** (level_db / 20) * excitation.std() / (wet.std() or 1))


def _soft_and_hard(samples: dict[int, torch.Tensor], voicing: _Voicing, needed: int) -> np.ndarray:
    """A soft and a hard stroke [2, N] of one key: a nearby sample, retuned, with a new gain for each partial.

    N is about `needed`, or less if the sample is shorter. Each stroke has unit RMS in its first 0.2 s.
    """
    source = nearest(list(samples), voicing.source)
    ratio = 2 ** (np.clip(source - voicing.pitch, -18, 48) / 12)  # of the new length to the old
    sample = samples[source].numpy()[: round(min(needed, 8 * RATE) / ratio)]

    # An inverse transform of another length retunes the sample.
    size, length = _resampling_sizes(len(sample), ratio)
    spectrum = fft.rfft(sample, size)[: length // 2 + 1]
    frequency = np.arange(0, len(spectrum), _FILTER_STEP, dtype=np.float32) * (RATE / length)

    fundamental = hz(voicing.pitch)
    partials = np.arange(len(voicing.gains))
    hard_gains = np.interp(frequency / fundamental, partials, voicing.gains)
    soft_gains = hard_gains / (1 + (frequency / (500 + 1.5 * fundamental)) ** 2)
    beating_gains = soft_gains * np.interp(frequency / fundamental, partials, voicing.beating)
    filters = np.stack([soft_gains, hard_gains, beating_gains]).astype(np.float32)
    filters = filters.repeat(_FILTER_STEP, 1)[:, : len(spectrum)]  # [3, bins]
    waves = fft.irfft(spectrum * filters, length)

    time = np.arange(min(length, len(sample) * length // size), dtype=np.float32) / RATE
    beating = waves[2, : len(time)] * np.sin(np.float32(voicing.beat_rate) * time)
    both = waves[:2, : len(time)] + beating
    both *= np.exp(np.float32(-voicing.decay) * time)
    return both / both[:, : RATE // 5].std(1, keepdims=True)


def _resampling_sizes(samples: int, ratio: float) -> tuple[int, int]:
    """Fast sizes of an FFT of so many `samples` and of its inverse, the second about `ratio` times the first."""
    smallest = np.searchsorted(_FAST_FFT_SIZES, samples + RATE // 20)
    sizes = _FAST_FFT_SIZES[smallest:][:24]
    lengths = _FAST_FFT_SIZES[np.abs(_FAST_FFT_SIZES / sizes[:, None] / ratio - 1).argmin(1)]
    mistuning = np.abs(lengths / sizes / ratio - 1)
    best = (mistuning + 0.002 * sizes / sizes[0]).argmin()  # with a slight preference for a short transform
    return int(sizes[best]), int(lengths[best])


def _knocks(rng: Generator, count: int = 6) -> np.ndarray:
    """Thuds [count, N] of one soundboard, as loud at their start as a note is."""
    time = np.arange(RATE // 3) / RATE
    noise = rng.normal(size=len(time)) + 0.6 * rng.normal(size=(count, len(time)))  # mostly shared
    band_hz = [rng.uniform(40, 120), rng.uniform(200, 900)]
    thuds = signal.lfilter(*signal.butter(1, band_hz, "band", fs=RATE), noise)
    decay_s = rng.uniform(0.01, 0.06)
    return (thuds / thuds.std() * np.exp(-time / decay_s)).astype(np.float32)


def _add_knock(mix: np.ndarray, start: int, amplitude: float, knocks: np.ndarray, rng: Generator) -> None:
    """Add one of `knocks` to `mix` from the sample `start` on, at about `amplitude`."""
    mix[start : start + knocks.shape[1]] += amplitude * rng.lognormal(0, 0.4) * rng.choice(knocks)


def _add_stray_noises(
    mix: np.ndarray, length: int, pedal: Sequence[tuple[float, float]], knocks: np.ndarray, rng: Generator
) -> None:
    """Add a knock for each change of pedal, and one every 5 s on average, as of the stool or a page."""
    loudness = mix[:length].std() or 1.0
    pedal_noise = 10 ** rng.uniform(-2.2, -0.5)
    noises = [(time_s, pedal_noise) for span in pedal for time_s in span]
    noises += [(rng.uniform(0, length / RATE), 10 ** rng.uniform(-1.8, -0.2)) for _ in range(length // RATE // 5)]
    for time_s, amplitude in noises:
        _add_knock(mix, round(time_s * RATE), loudness * amplitude, knocks, rng)
