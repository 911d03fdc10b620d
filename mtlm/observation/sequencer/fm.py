"""A two-operator FM synthesiser with a piano-like envelope: the paper's library, and a voice for any notes."""

import math
import zlib
from collections.abc import Iterable

import torch
from torch import Tensor

from mtlm.music import UNPITCHED, Audio, Notes
from mtlm.observation.sequencer.library import Library, Sound, play

_SECONDS = 2.5


def fm_library(pitches: Iterable[int] = range(48, 83), sample_rate: int = 44100) -> Library:
    """One tone of 2.5 s for each MIDI pitch. The default, like the paper's library, has 35."""
    return Library((Sound(_tone(pitch, sample_rate, _SECONDS), pitch) for pitch in pitches), sample_rate)


def synthesise(notes: Notes, sample_rate: int = 22050) -> Audio:
    """The notes at their performed times and written pitches, with a peak of 0.8. An unpitched sound is a knock."""
    longest: dict[tuple[int, str], float] = {}
    for note in notes:
        key = (note.pitch, (note.sound or "") if note.pitch == UNPITCHED else "")
        longest[key] = min(8.0, max(longest.get(key, 0.0), note.offset_s - note.onset_s + 0.05, 0.1))
    sounds = [
        Sound(_knock(name, sample_rate) if pitch == UNPITCHED else _tone(pitch, sample_rate, seconds), pitch, name)
        for (pitch, name), seconds in longest.items()
    ]
    if not sounds:
        return Audio(torch.zeros(sample_rate // 10, dtype=torch.float32), sample_rate)
    samples = play(notes, Library(sounds, sample_rate)).samples
    return Audio(0.8 * samples / samples.abs().max().clamp(min=1e-9), sample_rate)


def _tone(pitch: int, rate: int, seconds: float) -> Tensor:
    hz = min(440 * 2 ** ((pitch - 69) / 12), 0.45 * rate)
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    # High notes get a small index, which keeps their sidebands under the Nyquist frequency.
    index = min(2.5, max(0.0, rate / 2 / hz - 2) / 2) * (0.4 + 0.6 * torch.exp(-3 * time))
    envelope = (0.6 * torch.exp(-6 * time) + 0.4 * torch.exp(-0.8 * time)) * (time / 0.004).clamp(max=1)
    return (_modulated(hz, 1, index, time) * envelope * ((seconds - time) / 0.02).clamp(max=1)).float()


def _knock(name: str, rate: int) -> Tensor:
    """An inharmonic thump, whose pitch tells one name from another."""
    time = torch.arange(rate // 4, dtype=torch.float64) / rate
    hz = 80 * 2 ** (zlib.crc32(name.encode(errors="replace")) % 36 / 12)
    return (_modulated(hz, math.sqrt(2), 8 * torch.exp(-40 * time), time) * torch.exp(-25 * time)).float()


def _modulated(hz: float, ratio: float, index: Tensor, time: Tensor) -> Tensor:
    phase = 2 * math.pi * hz * time
    return 0.7 * torch.sin(phase + index * torch.sin(ratio * phase))
