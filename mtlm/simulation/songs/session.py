"""A tune, a band and a singer to a finished mix. Each call draws its own tempo, amplifiers, effects and balance."""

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
from mtlm.simulation.piano.sound import background, microphone, room
from mtlm.simulation.piano.studio import one_of
from mtlm.simulation.songs import band
from mtlm.simulation.songs.singer import Tune, deliver, vocalise, wavering
from mtlm.simulation.songs.speech import Speech

LOWEST, HIGHEST = 41, 84
"""The notes that are sung."""
_KINDS = {"song": 0.8, "band": 0.08, "voice": 0.08, "instrument": 0.04}


class Mix(NamedTuple):
    """A recording and its labels."""

    audio: Audio
    pitch: np.ndarray
    """The lead singer's every 10 ms, NaN where it cannot be heard."""
    beat_s: np.ndarray
    """Empty with no band."""
    downbeat_s: np.ndarray


@dataclass(frozen=True)
class Session:
    """Melodies with score times, and those who perform them."""

    melodies: Sequence[Notes]
    speakers: Sequence[Speech]
    fonts: Sequence[Path]

    def mixes(self, seconds: int, count: int, rng: Generator) -> Iterator[Mix]:
        """`count` recordings over one take of the band, which is what takes longest to make."""
        size = 16 if rng.random() < 0.9 else 12
        period_s = 60 / np.clip(rng.lognormal(np.log(112), 0.24), 62, 180)
        total = size * (2 + int(4 * seconds / period_s / size))
        steps = period_s / 4 * np.exp((rng.random() < 0.5) * 0.015 * wavering(total, 30, rng))
        steps *= np.resize(1 + (rng.random() < 0.15) * rng.uniform(0.15, 0.35) * np.array([1, 1, -1, -1]), total)
        time_s = np.r_[0, steps.cumsum()] - rng.uniform(0, size / 4) * period_s
        start, length, pitch = self._stretch(total, rng)
        bars = band.Bars(time_s, size, band.harmonised(start, length, pitch, size, total // size, rng))
        tune = Tune(*np.interp([start, start + length], np.arange(total + 1), time_s), pitch)  # type: ignore[call-arg]
        # The lead plays the tune itself, an eighth or more later, so that only its sound tells it from the singer.
        later_s = period_s * rng.choice([0, 0.5, 2, 4, 4, 8])
        lead = Tune(tune.onset_s + later_s, tune.offset_s + later_s, _centred(pitch, rng.uniform(55, 76)))
        played = self._play(band.accompaniment(bars, lead if rng.random() < 0.5 else None, rng), seconds, rng)
        beats = time_s[::4], time_s[::size]
        for kind in rng.choice(list(_KINDS), count, p=list(_KINDS.values())):
            sound, sung = np.zeros(seconds * RATE, np.float32), np.full(seconds * RATE // HOP, np.nan)
            if kind in ("song", "voice"):
                sound, sung = self._sing(tune, seconds, rng)
                sound *= 10 ** (rng.normal(-3, 4) / 20)
            if kind == "instrument":
                program = rng.choice(band.LONE_LEADS)
                line = lead._replace(
                    pitch=_centred(pitch, rng.uniform(72, 102) if 72 <= program < 80 else rng.uniform(50, 76))
                )
                sound = _levelled(_treated(self._play(band.solo(line, program, rng), seconds, rng).sum(0), -12, rng))
            accompanied = kind in ("song", "band")
            sound += _mixed(played, rng) if accompanied else 0
            yield Mix(_mastered(sound, rng), sung, *(each[: len(each) * accompanied] for each in beats))

    def _stretch(self, total: int, rng: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts and lengths in sixteenths, and the transposed pitches, of some bars of a melody."""
        melody = one_of(self.melodies, rng).to("cpu")
        assert melody.score_onset_q is not None and melody.score_duration_q is not None
        start, length = 4 * melody.score_onset_q.numpy(), 4 * melody.score_duration_q.numpy()
        start = start - rng.choice(start[: max(1, len(start) - 30)]) // 16 * 16
        kept = (start >= 0) & (start < total)
        return start[kept], length[kept], melody.pitch.numpy()[kept] + rng.integers(12)

    def _play(self, events: list[band.Timed], seconds: int, rng: Generator) -> np.ndarray:
        """[2, N]"""
        events = sorted((event for event in events if event[0] < seconds), key=lambda event: max(event[0], 0))
        # FluidSynth plays on until every note has ended.
        events += [(seconds, mido.Message("control_change", channel=channel, control=120)) for channel in range(16)]
        ticks = np.diff([round(max(time_s, 0) * SECOND) for time_s, _ in events], prepend=0).tolist()
        for (_, message), tick in zip(events, ticks, strict=True):
            message.time = tick
        track = mido.MidiTrack(message for _, message in events)
        sound = play_font(one_of(self.fonts, rng), track, RATE)[:, : seconds * RATE]
        return np.pad(sound, ((0, 0), (0, seconds * RATE - sound.shape[1])))

    def _sing(self, tune: Tune, seconds: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """The singer with effects and at times a second voice, and the lead's pitch."""
        speech, frames = one_of(self.speakers, rng), seconds * RATE // HOP
        pause_s = rng.uniform(-4, seconds)
        kept = (tune.onset_s < pause_s) | (tune.onset_s > pause_s + rng.exponential(3))
        pitch = _centred(tune.pitch, rng.normal(61, 6.5))
        tune = Tune(*(part[kept & (pitch >= LOWEST) & (pitch <= HIGHEST)] for part in (*tune[:2], pitch)))
        delivery = deliver(tune, speech, frames, rng)
        sound, heard = vocalise(delivery, speech, rng)
        if rng.random() < 0.25:  # The singer's own double, or a harmony.
            pitch = delivery.pitch + rng.choice([0, 0, 0, 3, 4, -5, -3, 7]) + 0.12 * wavering(frames, 20, rng)
            second = vocalise(delivery._replace(pitch=pitch), speech, rng)[0]
            sound += rng.uniform(0.15, 0.55) * np.roll(second, rng.integers(RATE // 30))
        if not heard.any():
            return sound, np.full(frames, np.nan)
        sound /= sound.reshape(frames, HOP)[heard].std()
        if rng.random() < 0.15:
            sound = np.tanh(sound * rng.uniform(0.2, 0.8))
        if rng.random() < 0.3:
            delay = int(RATE * rng.uniform(0.07, 0.4))
            sound[delay:] += rng.uniform(0.08, 0.3) * sound[:-delay]
        sound = _treated(sound, -13, rng)
        return sound / sound.reshape(frames, HOP)[heard].std(), np.where(heard, delivery.pitch, np.nan)


def _centred(pitch: np.ndarray, middle: float) -> np.ndarray:
    """Moved by octaves to lie around `middle`."""
    return pitch + 12 * round((middle - np.median(pitch)) / 12)


def _levelled(sound: np.ndarray) -> np.ndarray:
    return sound / (sound.std() or 1)


def _treated(sound: np.ndarray, wet_db: float, rng: Generator) -> np.ndarray:
    """Through an equaliser, and a reverberation that lies about `wet_db` under the direct sound."""
    response = room(rng, 2.2)
    response[1:] *= 10 ** (rng.normal(wet_db, 5) / 20) / np.linalg.norm(response[1:])
    size = fft.next_fast_len(len(sound) + len(response), real=True)
    return fft.irfft(fft.rfft(sound, size) * fft.rfft(response, size) * microphone(size // 2 + 1, rng), size)[
        : len(sound)
    ]


def _mixed(stems: np.ndarray, rng: Generator) -> np.ndarray:
    """The band at unit power. Its guitars may be overdriven, and may waver in a chorus."""
    guitars, rest = stems
    loudness = guitars.std()
    if rng.random() < 0.35:
        driven = np.tanh(_levelled(guitars) * np.exp(rng.uniform(-0.5, 2.3)) + 0.2)
        guitars = signal.lfilter(*signal.butter(2, [90, rng.uniform(2500, 6000)], "band", fs=RATE), driven)
    if rng.random() < 0.3:
        place = np.arange(len(guitars))
        delay = RATE * (0.015 + rng.uniform(0.0005, 0.003) * np.sin(2 * np.pi * rng.uniform(0.3, 2) * place / RATE))
        guitars = guitars + rng.uniform(0.4, 1) * np.interp(place - delay, place, guitars)
    guitars = _levelled(_treated(guitars.astype(np.float32), -10, rng)) * loudness * rng.lognormal(0, 0.4)
    rest = rest + np.float32(rng.uniform(0, 1.5) * signal.lfilter(*signal.butter(1, 130, fs=RATE), rest))
    return _levelled(guitars + _treated(rest, -14, rng)).astype(np.float32)


def _mastered(sound: np.ndarray, rng: Generator) -> Audio:
    sound = sound + 10 ** (-rng.uniform(22, 70) / 20) * background(len(sound), rng)
    if rng.random() < 0.5:
        power = ndimage.uniform_filter1d(np.square(sound), int(RATE * rng.uniform(0.03, 0.3)))
        sound = sound * (power.clip(0) + 0.5) ** -rng.uniform(0.1, 0.35)
    return Audio(torch.from_numpy((0.05 * sound).astype(np.float32)), RATE)
