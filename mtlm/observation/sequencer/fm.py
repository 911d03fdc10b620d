"""A two-operator FM synthesiser with a piano-like envelope, for a library of tones or to play any notes.

The library's size is that of Albrecht and Šmídl's experiment. The numbers that shape the timbre were set by hand.
"""

import math
import zlib
from collections.abc import Iterable

import torch
from torch import Tensor

from mtlm.music import UNPITCHED, Audio, Notes
from mtlm.observation.sequencer.library import Library, Sound, play

_SECONDS = 2.5
"""The length of a library tone."""
_MIN_TONE_S = 0.1
_MAX_TONE_S = 8.0
_PEAK = 0.8


def fm_library(pitches: Iterable[int] = range(48, 83), sample_rate: int = 44100) -> Library:
    """One tone of 2.5 s for each MIDI pitch. The default, like the paper's library, has 35."""
    return Library((Sound(_tone(pitch, sample_rate, _SECONDS), pitch) for pitch in pitches), sample_rate)


def synthesise(notes: Notes, sample_rate: int = 22050) -> Audio:
    """The notes at their performed times and written pitches, with a peak of 0.8. An unpitched sound is a knock."""
    # One sound for each pitch or name, as long as its longest note with the release.
    longest_s: dict[tuple[int, str], float] = {}
    for note in notes:
        name = (note.sound or "") if note.pitch == UNPITCHED else ""
        needed_s = max(longest_s.get((note.pitch, name), 0.0), note.offset_s - note.onset_s + 0.05, _MIN_TONE_S)
        longest_s[note.pitch, name] = min(_MAX_TONE_S, needed_s)

    sounds = [
        Sound(_knock(name, sample_rate) if pitch == UNPITCHED else _tone(pitch, sample_rate, seconds), pitch, name)
        for (pitch, name), seconds in longest_s.items()
    ]
    if not sounds:
        return Audio(torch.zeros(sample_rate // 10, dtype=torch.float32), sample_rate)
    samples = play(notes, Library(sounds, sample_rate)).samples
    return Audio(_PEAK * samples / samples.abs().max().clamp(min=1e-9), sample_rate)


def _tone(pitch: int, rate: int, seconds: float) -> Tensor:
    """The samples [seconds * rate] of a harmonic tone that grows softer and darker."""
    hz = min(440 * 2 ** ((pitch - 69) / 12), 0.45 * rate)
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate

    # High notes get a small modulation index, which keeps their sidebands under the Nyquist frequency.
    first_index = min(2.5, max(0.0, rate / 2 / hz - 2) / 2)
    index = first_index * (0.4 + 0.6 * torch.exp(-3 * time))

    attack = (time / 0.004).clamp(max=1)
    decay = 0.6 * torch.exp(-6 * time) + 0.4 * torch.exp(-0.8 * time)
    fade_out = ((seconds - time) / 0.02).clamp(max=1)
    return (_modulated(hz, 1, index, time) * (decay * attack) * fade_out).float()


def _knock(name: str, rate: int) -> Tensor:
    """A quarter second of an inharmonic thump. A hash of `name` sets its pitch, within three octaves above 80 Hz."""
    time = torch.arange(rate // 4, dtype=torch.float64) / rate
    semitones = zlib.crc32(name.encode(errors="replace")) % 36
    hz = 80 * 2 ** (semitones / 12)
    index = 8 * torch.exp(-40 * time)
    return (_modulated(hz, math.sqrt(2), index, time) * torch.exp(-25 * time)).float()


def _modulated(hz: float, ratio: float, index: Tensor, time: Tensor) -> Tensor:
    """A carrier at `hz` whose phase is modulated at `ratio * hz`. `index` and `time`, in seconds, are [N]."""
    phase = 2 * math.pi * hz * time
    return 0.7 * torch.sin(phase + index * torch.sin(ratio * phase))
