"""Speech as syllables that can be sung: the vocal tract's filter in each frame, and whether it is voiced."""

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
_LIFTER = 40
"""The cepstral coefficients that are kept: too few to hold a speaker's own harmonics."""
_MOST_FRAMES = 12
"""Of a syllable, to each side of its vowel."""


class Speech(NamedTuple):
    """One speaker, in frames of 10 ms."""

    tract: np.ndarray
    """[T, FFT // 2 + 1]: log magnitudes."""
    voiced: np.ndarray
    """[T], from 0 to 1."""
    syllables: np.ndarray
    """[S, 3]: the first frame, the middle of the vowel, and the stop."""


def read_speech(path: Path) -> Speech:
    """The speech in an audio file, or in a folder of one speaker's."""
    files = (
        sorted(file for file in path.rglob("*") if file.suffix.lower() in AUDIO_SUFFIXES) if path.is_dir() else [path]
    )
    speech = analyse_speech([read_audio(file) for file in files]) if files else None
    if speech is None or not len(speech.syllables):
        raise InputError(f"{path}: holds no speech")
    return speech


def analyse_speech(recordings: Sequence[Audio]) -> Speech:
    """Find the syllables at the peaks of the voiced level."""
    samples = torch.cat([resample(audio, RATE).samples for audio in recordings]).float().cpu()
    samples = samples / samples.std().clamp(min=1e-9)
    voiced = ndimage.binary_closing(track_f0(Audio(samples, RATE)).voiced.numpy(), np.ones(3))
    power = torch.stft(samples, FFT, HOP, 400, torch.hann_window(400), return_complex=True).abs().square().T.numpy()
    cepstrum = fft.dct(np.log(ndimage.uniform_filter1d(power, 7).clip(0) + 1e-4) / 2, 1)
    tract = fft.idct(cepstrum * np.cos(np.pi / 2 * (np.arange(FFT // 2 + 1) / _LIFTER).clip(max=1) ** 3), 1)
    level = ndimage.uniform_filter1d(np.log(power[:, 10:100].sum(1) + 1e-4), 3)
    steady = ndimage.binary_erosion(voiced, np.ones(5))
    vowels = signal.find_peaks(
        level, np.median(level[voiced]) - 1 if voiced.any() else np.inf, distance=8, prominence=0.7
    )[0]
    vowels = vowels[steady[vowels]]
    cuts = [
        0,
        *(first + level[first:last].argmin() for first, last in pairwise(vowels)),
        len(level),
    ]
    starts = np.maximum(cuts[: len(vowels)], vowels - _MOST_FRAMES)
    stops = np.minimum(cuts[1 : len(vowels) + 1], vowels + _MOST_FRAMES)
    return Speech(tract.astype(np.float32), voiced.astype(np.float32), np.c_[starts, vowels, stops])
