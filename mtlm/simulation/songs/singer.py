"""A source-filter voice that sings a speaker's syllables. Each call draws its own style, vocal tract and hoarseness.

`deliver` turns notes into curves of pitch, gain and position in the speech, and `vocalise` turns those into sound.
`buzz` is a plainer sound for the same curves. All of the distributions were set by hand.

Shapes: N notes, T frames of 10 ms, F frequency bins. Pitches are in semitones, and levels are log magnitudes.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage, signal

from mtlm.features.f0 import HOP, RATE
from mtlm.simulation.songs.speech import FFT, Speech

_FRAMES_PER_S = RATE // HOP
_SHORTEST_NOTE = 5  # frames
_AUDIBLE_GAIN = 0.1  # below this, a frame's pitch is not labelled
_FREQUENCY_HZ = np.arange(FFT // 2 + 1) * RATE / FFT + 20  # [F], of each bin, kept clear of 0


class Tune(NamedTuple):
    """The notes [N] of one line, in order."""

    onset_s: np.ndarray
    offset_s: np.ndarray
    pitch: np.ndarray


class Delivery(NamedTuple):
    """A line as it is sung, in frames [T] of 10 ms."""

    pitch: np.ndarray
    """Fractional MIDI numbers, also where nothing sounds."""
    place: np.ndarray
    """The frame of the speech that is sung, with a fraction."""
    gain: np.ndarray
    """A factor on the amplitude, about 1 in a note."""
    onsets: np.ndarray
    """[N]: the frames at which a vowel starts, or a new pitch within one."""


def wavering(frames: int, step: float, rng: Generator) -> np.ndarray:
    """Smooth noise [frames] of about unit size, which changes within `step` frames."""
    noise = ndimage.gaussian_filter1d(rng.normal(size=frames), step / 2)
    return noise * (np.pi**0.5 * step) ** 0.5


def deliver(tune: Tune, speech: Speech, frames: int, rng: Generator, is_steady: bool = False) -> Delivery:
    """Slides, scoops, falls and vibrato, from a choir's to a rock singer's; and a syllable for most notes.

    A singer who `is_steady` keeps closer to the notes.
    """
    is_corrected = rng.random() < 0.06  # in the studio, to the written pitches
    looseness = rng.lognormal(-1.5 if is_corrected else -1.0 * is_steady, 0.5)  # scales every error of pitch
    vibrato = (rng.random() < 0.6) * rng.exponential(0.3)
    vibrato_hz = rng.uniform(4.5, 7)
    melisma_prob = rng.uniform(0, 0.2)
    grace_prob = (not is_steady) * rng.uniform(0, 0.45)
    starts, stops = _note_frames(tune, frames, rng)

    target = np.full(frames, np.median(tune.pitch) if len(tune.pitch) else 60.0)
    bends = np.zeros(frames)
    syllables: list[list[int]] = []  # the start and stop of each
    onsets = []
    previous = None
    for start, stop, written in zip(starts, stops, tune.pitch, strict=True):
        if stop - start < _SHORTEST_NOTE:
            continue
        # The voice sets out for a note 40 ms ahead of it.
        target[max(0, start - 4) :] = written + np.clip(rng.normal(0, 0.16 * looseness), -0.8, 0.8)
        bends[start:stop] = _bend(stop - start, vibrato, vibrato_hz, looseness, rng)
        _add_graces(target, start, stop, 0 if previous is None else previous - written, grace_prob, rng)
        if syllables and syllables[-1][1] == start and written != previous and rng.random() < melisma_prob:
            syllables[-1][1] = stop
        else:
            syllables.append([start, stop])
        onsets.append(start)
        previous = written
    place, gain, in_consonant = _stretch_syllables(syllables, speech, frames, rng)

    # The pitch dips in a consonant.
    bends -= rng.exponential(0.4) * looseness * in_consonant * (1 + wavering(frames, 20, rng))

    # The larynx follows as a damped spring does, and overshoots.
    omega = 2 * np.pi * rng.uniform(4, 10) * (1 + is_corrected)
    damping = rng.uniform(0.45, 1)
    spring = signal.bilinear([omega**2], [1, 2 * damping * omega, omega**2], _FRAMES_PER_S)
    pitch = target[0] + signal.lfilter(*spring, target - target[0]) + ndimage.gaussian_filter1d(bends, 1.5)

    drift = rng.uniform(0.04, 0.14) * looseness * wavering(frames, 14, rng)
    jitter = rng.uniform(0.015, 0.09) * wavering(frames, 3, rng)
    pitch += drift + jitter

    gain = ndimage.gaussian_filter1d(gain, rng.uniform(0.7, 2))
    gain = gain * np.exp(rng.uniform(0.05, 0.4) * wavering(frames, 100, rng))  # phrasing
    gain = gain * np.exp(rng.uniform(0.02, 0.12) * wavering(frames, 5, rng))  # shimmer
    return Delivery(pitch, place.clip(0, len(speech.voiced) - 1.001), gain, np.array(onsets, int))


def _note_frames(tune: Tune, frames: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """The first frame [N] and the stop [N] of each note as sung: a little early, legato, or at times cut short."""
    count = len(tune.pitch)
    onset_s = tune.onset_s + rng.normal(-0.02, 0.02, count)
    starts = np.sort(_FRAMES_PER_S * onset_s).round().astype(int)
    stops = (_FRAMES_PER_S * tune.offset_s + rng.normal(0, 4, count)).round().astype(int)

    # A gap of less than 60 ms is closed.
    following = np.r_[starts[1:], frames]
    stops = np.where(stops > following - 6, following, stops)

    is_short = rng.random(count) < rng.beta(0.7, 3)
    short_stops = starts + (stops - starts) * rng.uniform(0.5, 0.95, count)
    stops = np.where(is_short, short_stops, stops).astype(int)
    return starts.clip(0, frames), stops.clip(0, frames)


def _add_graces(target: np.ndarray, start: int, stop: int, before: float, probability: float, rng: Generator) -> None:
    """Change the pitch `target` [T] of a note by steps that nobody would write, each with some `probability`.

    Its syllable may begin a step or two below it, or on the last note, which lies `before` semitones above. It may end
    on a neighbour. Without these, a network takes every step in pitch for a new note.
    """
    first, last = np.minimum(rng.uniform(6, 20, 2), 0.4 * (stop - start)).astype(int)  # frames
    if rng.random() < probability:
        target[max(0, start - 4) : start + first] += rng.choice([-1, -2, -2, -3, np.clip(before, -5, 3)])
    if rng.random() < probability / 2:
        target[max(start, stop - 4 - last) : stop] += rng.choice([-3, -2, -2, -1, 2])


def _bend(frames: int, vibrato: float, vibrato_hz: float, looseness: float, rng: Generator) -> np.ndarray:
    """[frames]: one note's deviation from its pitch: vibrato, a scoop at the start, a fall at the end, and a slope."""
    age = np.arange(frames)
    depth = min(vibrato * rng.lognormal(0, 0.4), 1.3)
    swell = ((age - rng.uniform(0, 20)) / 15).clip(0, 1)
    phase = 2 * np.pi * vibrato_hz * rng.lognormal(0, 0.06) * age / _FRAMES_PER_S

    scoop = (rng.random() < 0.6) * rng.normal(0.9, 1) * looseness * np.exp(-age / rng.uniform(2, 10))
    fall = (rng.random() < 0.4) * rng.normal(1.2, 1.5) * looseness * np.exp(-age[::-1] / rng.uniform(3, 14))
    slope = rng.normal(0, 0.3 * looseness) * (age / frames - 0.5)
    return (depth * swell * np.sin(phase) - scoop - fall + slope).clip(-7, 5)


def _stretch_syllables(
    spans: list[list[int]], speech: Speech, frames: int, rng: Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Delivery.place` and `gain` [T], and where [T] a consonant leads in, for syllables over (start, stop) `spans`.

    A syllable's vowel begins at its start, so its first consonants take their time from whatever comes before.
    """
    place = np.zeros(frames)
    gain = np.zeros(frames)
    in_consonant = np.zeros(frames)
    unevenness = rng.uniform(0.1, 0.4)
    chosen = (rng.integers(len(speech.syllables)) + np.arange(len(spans))) % len(speech.syllables)
    begins, firsts, lasts, ends = speech.syllables[chosen].T  # each [N]
    starts, stops = np.array(spans, int).reshape(-1, 2).T

    # The consonants keep about their length, if there is room.
    room = 0.45 * np.diff(starts, prepend=-starts[:1])
    heads = np.minimum((firsts - begins) * rng.uniform(0.8, 1.5, len(spans)), room).astype(int).clip(max=starts)
    stops = np.minimum(stops, np.r_[(starts - heads)[1:], frames][: len(spans)])

    for start, stop, head, begin, first, last, end in zip(
        starts, stops, heads, begins, firsts, lasts, ends, strict=True
    ):
        # The vowel's middle is held, and its glides in and out are only a little slower than in speech.
        held = first + (last - first) * np.array([rng.uniform(0.2, 0.45), rng.uniform(0.5, 0.75)])
        glides = np.array([held[0] - first, end - 1 - held[1]]).clip(0.5) * rng.uniform(0.9, 2, 2)
        glide_in, glide_out = glides * min(1, 0.75 * (stop - start) / glides.sum())

        frame = np.arange(start - head, stop)
        sung_knots = [start - head - 0.5, start, start + glide_in, stop - glide_out, stop]
        place[frame] = np.interp(frame, sung_knots, [begin, first, *held, end - 1])
        gain[frame] = rng.lognormal(0, unevenness) * np.exp(rng.normal(-0.2, 0.5) * np.linspace(0, 1, len(frame)))
        in_consonant[start - head : start] = 1
    return place, gain, in_consonant


def vocalise(delivery: Delivery, speech: Speech, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """The sound [T * HOP], and in which frames [T] its pitch is audible."""
    frames = len(delivery.pitch)
    hz = 440 * 2 ** ((delivery.pitch - 69) / 12)
    tract, voiced = _interpolate_speech(speech, delivery.place)
    tract, level = _sung_tract(tract, voiced, delivery.gain, rng)

    # The filter falls away under the fundamental.
    magnitude = np.exp(tract) * (_FREQUENCY_HZ / hz[:, None] / 0.8).clip(max=1) ** 2  # [T, F]
    gain = delivery.gain * np.exp(level)

    # A hiss may be brighter than in speech, and the first harmonic stronger or weaker.
    gain = gain * rng.lognormal(0, 0.5) ** (1 - voiced)
    first_harmonic = np.exp(-((_FREQUENCY_HZ / hz[:, None] / 1.4) ** 4))
    magnitude *= np.exp(rng.normal(0, 0.6) * first_harmonic)
    magnitude *= (gain / np.linalg.norm(magnitude, axis=1))[:, None]

    # Noise takes over from the pulses where the speech is unvoiced, and above `breathy_hz`.
    is_hoarse = rng.random() < 0.3
    rasp = is_hoarse * (rng.uniform(0.1, 0.5) * (wavering(frames, 25, rng) + 0.3)).clip(0, 0.8)  # [T]
    breathy_hz = np.exp(rng.uniform(7.3, 9.5)) / (1 + 2 * rasp)
    least_noise = 10 ** rng.uniform(-3.2, -1.5)
    noise_share = 1 - voiced[:, None] * (1 - least_noise) / (1 + (_FREQUENCY_HZ / breathy_hz[:, None]) ** 3)

    pulses = _pulses(hz, rasp, rng)
    noise = rng.standard_normal(frames * HOP, np.float32)
    filters = magnitude * np.sqrt([1 - noise_share, noise_share])  # [2, T, F]
    return filtered(np.stack([pulses, noise]), filters), gain * voiced**2 > _AUDIBLE_GAIN


def buzz(pitch: np.ndarray, gain: np.ndarray, rng: Generator) -> np.ndarray:
    """[T * HOP]: harmonics of `pitch` [T] that fall off evenly, at times through one vowel, as a program might sing."""
    hz = 440 * 2 ** ((pitch - 69) / 12)
    number = _FREQUENCY_HZ / hz[:, None]  # [T, F]: of the harmonic
    highest = np.exp(rng.uniform(np.log(3), np.log(40)))
    magnitude = number.clip(1) ** -rng.uniform(0.6, 2) * (number < highest + 0.5) * (number / 0.8).clip(max=1) ** 2
    if rng.random() < 0.5:
        formants_hz = rng.uniform(250, 850), rng.uniform(750, 2400)
        magnitude *= 0.25 + sum(_bump(centre_hz, rng.uniform(100, 250)) for centre_hz in formants_hz)
    magnitude /= np.linalg.norm(magnitude, axis=1, keepdims=True)
    sound = filtered(_pulses(hz, np.zeros(len(hz)), rng)[None], magnitude[None])
    return sound * np.interp(np.arange(len(sound)) / HOP, np.arange(len(gain)), gain).astype(np.float32)


def filtered(sources: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """[T * HOP]: the sum of `sources` [S, T * HOP], each through its changing magnitudes in `filters` [S, T, F]."""
    window = torch.hann_window(FFT)
    spectra = torch.stft(torch.from_numpy(sources).float(), FFT, HOP, window=window, return_complex=True)
    spectrum = (spectra[..., : filters.shape[1]] * torch.from_numpy(filters).float().mT).sum(0)
    return torch.istft(spectrum, FFT, HOP, window=window, length=sources.shape[1]).numpy()


def _interpolate_speech(speech: Speech, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The speech's tract [T, F] and voicing [T] at the fractional frames `place` [T], lightly smoothed in time."""
    frame = place.astype(int)
    fraction = (place - frame).astype(np.float32)
    tract = speech.tract[frame] + fraction[:, None] * (speech.tract[frame + 1] - speech.tract[frame])
    voiced = speech.voiced[frame] + fraction * np.diff(speech.voiced)[frame]
    return ndimage.gaussian_filter1d(tract, 0.6, 0), ndimage.gaussian_filter1d(voiced, 0.6)


def _sung_tract(
    tract: np.ndarray, voiced: np.ndarray, gain: np.ndarray, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A speaker's log magnitudes `tract` [T, F] as a singer's: their shape [T, F], and their level [T]."""
    frames = len(tract)

    # A tract of another length scales the frequency axis.
    scaled_bins = np.arange(FFT // 2 + 1) * rng.lognormal(0, 0.11)
    tract = tract[:, scaled_bins.round().astype(int).clip(max=FFT // 2)]

    # The formants may be flatter or sharper.
    level = np.log(np.exp(2 * tract).sum(1)) / 2
    trend = ndimage.uniform_filter1d(tract, 60, 1)
    tract = trend + rng.uniform(0.6, 1.4) * (tract - trend) - level[:, None]

    # A singer holds the level more evenly than a speaker.
    in_note = gain > 0.2
    if in_note.any():
        level = level - np.median(level[in_note])
    level = rng.uniform(0.15, 0.8) * level

    # More effort lifts the high harmonics over the first, and a soft voice has little but the first.
    effort = rng.triangular(-1.3, 0.3, 1.2) + rng.uniform(0.1, 0.35) * wavering(frames, 40, rng)
    effort += rng.uniform(0, 0.6) * np.log(gain.clip(0.3))
    tract += (effort * voiced)[:, None] * np.log(_FREQUENCY_HZ.clip(150, 3200) / 700)

    # The singer's formant, and slow random changes in eight bands.
    tract += rng.uniform(0, 1) * _bump(rng.uniform(2500, 3600), 500)
    for centre_hz in np.linspace(0, 8000, 8):
        tract += 0.18 * wavering(frames, 12, rng)[:, None] * _bump(centre_hz, 900)

    # The envelope of speech is too smooth: a real voice's harmonics rise and fall by a few dB from one to the next.
    ripples = np.stack([wavering(FFT // 2 + 1, 3, rng) for _ in range(4)])  # [4, F]
    amounts = np.stack([wavering(frames, 25, rng) for _ in range(4)], 1)  # [T, 4]
    tract += rng.uniform(0, 0.25) * amounts @ ripples
    return tract, level


def _bump(centre_hz: float, width_hz: float) -> np.ndarray:
    """[F]: a Gaussian of height 1 over frequency."""
    return np.exp(-(((_FREQUENCY_HZ - centre_hz) / width_hz) ** 2))


def _pulses(hz: np.ndarray, rasp: np.ndarray, rng: Generator) -> np.ndarray:
    """[T * HOP]: pulses at `hz` [T] with a flat spectrum. A `rasp` [T] makes them uneven, every other one weaker."""
    frame = np.arange(len(hz))
    place = np.arange(len(hz) * HOP) / HOP
    hz = np.interp(place, frame, hz.clip(40, 3000))
    rasp = np.interp(place, frame, rasp)

    cycles = np.cumsum(hz / RATE)
    number = cycles.round().astype(int)  # of the nearest pulse
    phase = cycles - number  # from -1/2 to 1/2
    jitter, shimmer = rng.normal(size=(2, number[-1] + 1))
    shift = (rng.uniform(0, 0.002) + 0.012 * rasp) * jitter[number]  # in cycles

    # Each pulse is a windowed sinc that reaches 95% of the Nyquist frequency.
    pulses = np.sinc(((phase + shift) * 0.95 * RATE / hz).astype(np.float32))
    pulses *= np.cos(np.pi * phase.astype(np.float32)) ** 2
    height = 1 + rasp * (0.6 * (number % 2 - 0.5) + 0.3 * shimmer[number])
    return (pulses * height * np.sqrt(RATE / hz)).astype(np.float32)
