"""Synthetic songs for training: a melody, a band and a singer to a finished mix, labelled with its f0 and beats.

Each call draws its own tempo, amplifiers, effects and balance, from distributions that were set by hand.

Shapes: N samples at `RATE`, T frames of 10 ms.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np
import torch
from numpy.random import Generator
from scipy import fft, ndimage, signal

from mtlm.features.f0 import HOP, RATE
from mtlm.music import Audio, Notes
from mtlm.simulation.piano.instruments import SECOND, play_font
from mtlm.simulation.piano.simulator import one_of
from mtlm.simulation.piano.sound import background, microphone, room
from mtlm.simulation.songs import band
from mtlm.simulation.songs.singer import Tune, deliver, vocalise, wavering
from mtlm.simulation.songs.speech import Speech

LOWEST, HIGHEST = 41, 84
"""The range of MIDI numbers that are sung."""
_KINDS = {"song": 0.8, "band": 0.08, "voice": 0.08, "instrument": 0.04}
"""The share of each kind of mix: a singer with a band, either of them alone, or one instrument."""
_ALL_SOUND_OFF = 120
"""A MIDI controller."""


class Mix(NamedTuple):
    """A recording and its labels."""

    audio: Audio
    pitch: np.ndarray
    """[T]: the lead singer's, in MIDI numbers, and NaN where it is inaudible."""
    beat_s: np.ndarray
    """The times of the beats. Empty with no band, as are the downbeats."""
    downbeat_s: np.ndarray


@dataclass(frozen=True)
class Session:
    """The material for mixes: melodies with score times, speakers who lend their voices, and sound fonts."""

    melodies: Sequence[Notes]
    speakers: Sequence[Speech]
    fonts: Sequence[Path]

    def mixes(self, seconds: int, count: int, rng: Generator) -> Iterator[Mix]:
        """`count` recordings over one take of the band, which is what takes longest to make."""
        bar_size = 16 if rng.random() < 0.9 else 12  # sixteenths
        beat_s = 60 / np.clip(rng.lognormal(np.log(112), 0.24), 62, 180)
        bar_count = 2 + int(4 * seconds / beat_s / bar_size)
        time_s = _sixteenth_times(bar_count, bar_size, beat_s, rng)

        start, length, pitch = self._excerpt(bar_count * bar_size, rng)
        bars = band.Bars(time_s, bar_size, band.harmonised(start, length, pitch, bar_size, bar_count, rng))
        onset_s, offset_s = np.interp([start, start + length], np.arange(len(time_s)), time_s)
        tune = Tune(onset_s, offset_s, pitch)

        # The lead plays the tune itself, most often later, so that only its sound tells it from the singer.
        later_s = beat_s * rng.choice([0, 0.5, 2, 4, 4, 8])
        lead = Tune(onset_s + later_s, offset_s + later_s, _centred(pitch, rng.uniform(55, 76)))
        has_lead = rng.random() < 0.5
        stems = self._play(band.accompaniment(bars, lead if has_lead else None, rng), seconds, rng)

        for kind in rng.choice(list(_KINDS), count, p=list(_KINDS.values())):
            sound = np.zeros(seconds * RATE, np.float32)
            sung_pitch = np.full(seconds * RATE // HOP, np.nan)
            if kind in ("song", "voice"):
                sound, sung_pitch = self._sing(tune, seconds, rng)
                sound *= 10 ** (rng.normal(-3, 4) / 20)  # dB against the band
            elif kind == "instrument":
                sound = self._solo(lead._replace(pitch=pitch), seconds, rng)

            if kind in ("song", "band"):
                sound += _mixed(stems, rng)
                yield Mix(_mastered(sound, rng), sung_pitch, time_s[::4], time_s[::bar_size])
            else:
                yield Mix(_mastered(sound, rng), sung_pitch, time_s[:0], time_s[:0])

    def _excerpt(self, total: int, rng: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts and lengths in sixteenths, and the transposed pitches, of `total` sixteenths of a melody."""
        melody = one_of(self.melodies, rng).to("cpu")
        assert melody.score_onset_q is not None and melody.score_duration_q is not None
        start = 4 * melody.score_onset_q.numpy()
        length = 4 * melody.score_duration_q.numpy()

        # Begin at the bar of any note that has 30 more after it.
        first = rng.choice(start[: max(1, len(start) - 30)])
        start = start - first // 16 * 16
        kept = (start >= 0) & (start < total)
        return start[kept], length[kept], melody.pitch.numpy()[kept] + rng.integers(12)

    def _play(self, events: list[band.Timed], seconds: int, rng: Generator) -> np.ndarray:
        """[2, N]: the left and right channels of the MIDI `events`, played by one of the sound fonts."""
        events = [event for event in events if event[0] < seconds]
        events.sort(key=lambda event: max(event[0], 0))
        # FluidSynth plays on until every note has ended.
        for channel in range(16):
            events.append((seconds, mido.Message("control_change", channel=channel, control=_ALL_SOUND_OFF)))

        ticks = [round(max(time_s, 0) * SECOND) for time_s, _ in events]
        for (_, message), delta in zip(events, np.diff(ticks, prepend=0).tolist(), strict=True):
            message.time = delta
        track = mido.MidiTrack(message for _, message in events)

        sound = play_font(one_of(self.fonts, rng), track, RATE)[:, : seconds * RATE]
        return np.pad(sound, ((0, 0), (0, seconds * RATE - sound.shape[1])))

    def _solo(self, tune: Tune, seconds: int, rng: Generator) -> np.ndarray:
        """[N]: the tune on one instrument, at unit power."""
        program = rng.choice(band.LONE_LEADS)
        is_pipe = 72 <= program < 80  # General MIDI's flutes and whistles
        middle = rng.uniform(72, 102) if is_pipe else rng.uniform(50, 76)
        line = tune._replace(pitch=_centred(tune.pitch, middle))
        sound = self._play(band.solo(line, program, rng), seconds, rng).sum(0)
        return _levelled(_treated(sound, -12, rng))

    def _sing(self, tune: Tune, seconds: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """The singer [N] with effects and at times a second voice, and the lead's pitch [T], NaN where inaudible."""
        speech = one_of(self.speakers, rng)
        frames = seconds * RATE // HOP

        # Leave out one pause, and the notes that are out of range.
        pause_s = rng.uniform(-4, seconds)
        outside_pause = (tune.onset_s < pause_s) | (tune.onset_s > pause_s + rng.exponential(3))
        pitch = _centred(tune.pitch, rng.normal(61, 6.5))
        kept = outside_pause & (pitch >= LOWEST) & (pitch <= HIGHEST)
        delivery = deliver(Tune(tune.onset_s[kept], tune.offset_s[kept], pitch[kept]), speech, frames, rng)
        sound, audible = vocalise(delivery, speech, rng)

        if rng.random() < 0.25:  # The singer's own double, or a harmony, up to 33 ms late.
            interval = rng.choice([0, 0, 0, 3, 4, -5, -3, 7])
            second_pitch = delivery.pitch + interval + 0.12 * wavering(frames, 20, rng)
            second, _ = vocalise(delivery._replace(pitch=second_pitch), speech, rng)
            sound += rng.uniform(0.15, 0.55) * np.roll(second, rng.integers(RATE // 30))
        if not audible.any():
            return sound, np.full(frames, np.nan)

        sound /= sound.reshape(frames, HOP)[audible].std()
        if rng.random() < 0.15:  # Saturation.
            sound = np.tanh(sound * rng.uniform(0.2, 0.8))
        if rng.random() < 0.3:  # An echo.
            delay = int(RATE * rng.uniform(0.07, 0.4))
            sound[delay:] += rng.uniform(0.08, 0.3) * sound[:-delay]
        sound = _treated(sound, -13, rng)
        return sound / sound.reshape(frames, HOP)[audible].std(), np.where(audible, delivery.pitch, np.nan)


def _sixteenth_times(bar_count: int, bar_size: int, beat_s: float, rng: Generator) -> np.ndarray:
    """`Bars.time_s`, from up to a bar before time 0. Half of all songs drift in tempo, and some swing."""
    total = bar_count * bar_size
    drifts = rng.random() < 0.5
    steps_s = beat_s / 4 * np.exp(drifts * 0.015 * wavering(total, 30, rng))

    swing = (rng.random() < 0.15) * rng.uniform(0.15, 0.35)
    steps_s *= np.resize(1 + swing * np.array([1, 1, -1, -1]), total)
    return np.r_[0, steps_s.cumsum()] - rng.uniform(0, bar_size / 4) * beat_s


def _centred(pitch: np.ndarray, middle: float) -> np.ndarray:
    """`pitch` moved by octaves to lie around `middle`."""
    return pitch + 12 * round((middle - np.median(pitch)) / 12)


def _levelled(sound: np.ndarray) -> np.ndarray:
    """`sound` at unit power, unless it is silent."""
    return sound / (sound.std() or 1)


def _treated(sound: np.ndarray, wet_db: float, rng: Generator) -> np.ndarray:
    """`sound` [N] through an equaliser, and a reverberation at about `wet_db` against the direct sound."""
    response = room(rng, 2.2)
    response[1:] *= 10 ** (rng.normal(wet_db, 5) / 20) / np.linalg.norm(response[1:])
    size = fft.next_fast_len(len(sound) + len(response), real=True)
    spectrum = fft.rfft(sound, size) * fft.rfft(response, size) * microphone(size // 2 + 1, rng)
    return fft.irfft(spectrum, size)[: len(sound)]


def _mixed(stems: np.ndarray, rng: Generator) -> np.ndarray:
    """[N]: the band at unit power, from its `stems` [2, N]: the guitars, and the rest."""
    guitars, rest = stems
    loudness = guitars.std()
    if rng.random() < 0.35:  # Overdrive, and a loudspeaker's passband.
        driven = np.tanh(_levelled(guitars) * np.exp(rng.uniform(-0.5, 2.3)) + 0.2)
        loudspeaker = signal.butter(2, [90, rng.uniform(2500, 6000)], "band", fs=RATE)
        guitars = signal.lfilter(*loudspeaker, driven)
    if rng.random() < 0.3:  # A chorus: a copy whose delay swings around 15 ms.
        sample = np.arange(len(guitars))
        depth_s = rng.uniform(0.0005, 0.003)
        rate_hz = rng.uniform(0.3, 2)
        delay = RATE * (0.015 + depth_s * np.sin(2 * np.pi * rate_hz * sample / RATE))
        guitars = guitars + rng.uniform(0.4, 1) * np.interp(sample - delay, sample, guitars)
    guitars = _levelled(_treated(guitars.astype(np.float32), -10, rng)) * loudness * rng.lognormal(0, 0.4)

    bass = signal.lfilter(*signal.butter(1, 130, fs=RATE), rest)
    rest = rest + np.float32(rng.uniform(0, 1.5) * bass)
    return _levelled(guitars + _treated(rest, -14, rng)).astype(np.float32)


def _mastered(sound: np.ndarray, rng: Generator) -> Audio:
    """`sound` [N] over background noise, and half of the time through a compressor."""
    noise_db = -rng.uniform(22, 70)
    sound = sound + 10 ** (noise_db / 20) * background(len(sound), rng)
    if rng.random() < 0.5:
        power = ndimage.uniform_filter1d(np.square(sound), int(RATE * rng.uniform(0.03, 0.3)))
        sound = sound * (power.clip(0) + 0.5) ** -rng.uniform(0.1, 0.35)
    return Audio(torch.from_numpy((0.05 * sound).astype(np.float32)), RATE)
