"""Speech as syllables that can be sung: the vocal tract's filter in each frame, and whether it is voiced.

All of its numbers were set by hand.

Shapes: T frames of 10 ms, S syllables.
"""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage, signal

from mtlm.errors import InputError
from mtlm.features.audio import resample
from mtlm.features.f0 import HOP, RATE, track_f0
from mtlm.io import AUDIO_SUFFIXES, read_audio
from mtlm.music import Audio

FFT = 512
_WINDOW = 400
"""In samples: 25 ms."""
_VOWEL_BINS = slice(10, 100)
"""About 300 to 3100 Hz."""
_LIFTER = 40
"""The cepstral coefficients that are kept: too few to hold a speaker's own harmonics."""
_MOST_FRAMES = 16
"""The most frames of a syllable to each side of its loudest."""
_VOWEL_RANGE = 1.6
"""How far a vowel's log power may lie under its peak: 7 dB."""


class Speech(NamedTuple):
    """One speaker, in frames of 10 ms."""

    tract: np.ndarray
    """[T, FFT // 2 + 1]: log magnitudes."""
    voiced: np.ndarray
    """[T], from 0 to 1."""
    syllables: np.ndarray
    """[S, 4]: the first frame, the first and the last of the vowel, and the stop."""


def read_speech(path: Path) -> Speech:
    """The speech in an audio file, or in a folder of one speaker's."""
    files = [path]
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.suffix.lower() in AUDIO_SUFFIXES)
    speech = analyse_speech([read_audio(file) for file in files]) if files else None
    if speech is None or not len(speech.syllables):
        raise InputError(f"{path}: holds no speech")
    return speech


def analyse_speech(recordings: Sequence[Audio]) -> Speech:
    """The spectral envelope, voicing and syllables of one speaker's `recordings`, end to end."""
    samples = torch.cat([resample(audio, RATE).samples for audio in recordings]).float().cpu()
    samples = samples / samples.std().clamp(min=1e-9)

    contour = track_f0(Audio(samples, RATE))
    voiced = ndimage.binary_closing(contour.voiced.numpy(), np.ones(3))  # [T]
    spectrum = torch.stft(samples, FFT, HOP, _WINDOW, torch.hann_window(_WINDOW), return_complex=True)
    power = spectrum.abs().square().T.numpy()  # [T, bins]
    return Speech(_envelope(power).astype(np.float32), voiced.astype(np.float32), _syllables(power, voiced))


def _envelope(power: np.ndarray) -> np.ndarray:
    """The log magnitudes [T, bins] of `power` [T, bins] without the harmonics, by cepstral smoothing."""
    blurred = ndimage.uniform_filter1d(power, 7).clip(0)
    cepstrum = fft.dct(np.log(blurred + 1e-4) / 2, 1)
    quefrency = (np.arange(FFT // 2 + 1) / _LIFTER).clip(max=1)
    lifter = np.cos(np.pi / 2 * quefrency**3)
    return fft.idct(cepstrum * lifter, 1)


def _syllables(power: np.ndarray, voiced: np.ndarray) -> np.ndarray:
    """`Speech.syllables` [S, 4]: a vowel surrounds a peak in steadily `voiced` [T] frames of `power` [T, bins]."""
    level = ndimage.uniform_filter1d(np.log(power[:, _VOWEL_BINS].sum(1) + 1e-4), 3)
    least_level = np.median(level[voiced]) - 1 if voiced.any() else np.inf
    peaks, _ = signal.find_peaks(level, least_level, distance=8, prominence=0.7)
    steady = ndimage.binary_erosion(voiced, np.ones(5))
    vowels = peaks[steady[peaks]]

    # Syllables part at the quietest frame between their vowels.
    valleys = [first + level[first:last].argmin() for first, last in pairwise(vowels)]
    cuts = [0, *valleys, len(level)]
    starts = np.maximum(cuts[: len(vowels)], vowels - _MOST_FRAMES)
    stops = np.minimum(cuts[1 : len(vowels) + 1], vowels + _MOST_FRAMES)

    syllables = np.empty((len(vowels), 4), int)
    for row, start, peak, stop in zip(syllables, starts, vowels, stops, strict=True):
        in_vowel = (level[start:stop] > level[peak] - _VOWEL_RANGE) & voiced[start:stop]
        outside = start + np.flatnonzero(~in_vowel)
        first = outside[outside < peak].max(initial=start) + 1
        last = outside[outside > peak].min(initial=stop - 1) - 1
        row[:] = start, first, last, stop
    return syllables
