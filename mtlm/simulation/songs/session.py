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
from numpy.random import Generator
from scipy import ndimage, signal

from mtlm.features.f0 import HOP, RATE
from mtlm.music import Audio, Notes
from mtlm.simulation.piano.instruments import SECOND, play_font
from mtlm.simulation.piano.simulator import one_of
from mtlm.simulation.songs import band, effects
from mtlm.simulation.songs.effects import from_db, levelled
from mtlm.simulation.songs.singer import Tune, buzz, wavering
from mtlm.simulation.songs.speech import Speech
from mtlm.simulation.songs.vocals import Vocals, record_vocals

LOWEST, HIGHEST = 41, 84
"""The range of MIDI numbers that are sung."""
_KINDS = {"song": 0.78, "band": 0.14, "voice": 0.05, "instrument": 0.03}
"""The share of each kind of mix: a singer with a band, either of them alone, or one instrument."""
_HELD, _LONGEST_HOLD_S = 0.35, 5.0
"""The share of singers who hold a note into their pause, and for how long at most."""
_ALL_SOUND_OFF = 120
"""A MIDI controller."""


class Mix(NamedTuple):
    """A recording and its labels."""

    audio: Audio
    pitch: np.ndarray
    """[T]: the lead singer's, in MIDI numbers, and NaN where it is inaudible."""
    onset_s: np.ndarray
    """When the lead singer's notes start."""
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

        start, length, pitch = _varied(*self._excerpt(bar_count * bar_size, rng), rng)
        bars = band.Bars(time_s, bar_size, band.harmonised(start, length, pitch, bar_size, bar_count, rng))
        onset_s, offset_s = np.interp([start, start + length], np.arange(len(time_s)), time_s)
        tune = Tune(onset_s, offset_s, pitch)

        stems = self._play(band.accompaniment(bars, rng), seconds, rng)

        # Two soloists play the tune itself, most often later, so that only their sound tells them from the singer.
        programs = rng.choice(band.LEADS, 2)
        events = []
        for left, program in zip((True, False), programs, strict=True):
            later_s = beat_s * rng.choice([0, 0.5, 2, 4, 4, 8])
            line = Tune(onset_s + later_s, offset_s + later_s, _centred(pitch, rng.uniform(53, 79)))
            events += band.solo(line, program, left, rng)
        solos = self._play(events, seconds, rng)

        for kind in rng.choice(list(_KINDS), count, p=list(_KINDS.values())):
            frames = seconds * RATE // HOP
            vocals = Vocals(np.zeros(seconds * RATE, np.float32), np.full(frames, np.nan), time_s[:0])
            if kind in ("song", "voice"):
                vocals = record_vocals(_singable(tune, seconds, rng), self.speakers, frames, rng)
            sound = vocals.sound * from_db(np.clip(rng.normal(-1.5, 4.5), -10, 10))  # against the band
            if kind == "instrument":
                sound = self._solo(tune, seconds, rng)

            has_band = kind in ("song", "band")
            if has_band:
                sound = sound + _mixed(stems, time_s[::4], rng)
            if has_band and rng.random() < (0.55 if kind == "song" else 0.8):
                side = rng.integers(2)
                solo = _synthesiser(tune, frames, rng) if rng.random() < 0.12 else solos[side]
                sound = sound + _featured(solo, programs[side] in band.ELECTRIC_GUITARS, vocals.pitch, rng)

            beats_s = (time_s[::4], time_s[::bar_size]) if has_band else (time_s[:0], time_s[:0])
            yield Mix(effects.mastered(sound, rng), vocals.pitch, vocals.onset_s, *beats_s)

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
        sound = self._play(band.solo(line, program, True, rng), seconds, rng).sum(0)
        return levelled(effects.in_room(sound, -12, rng))


def _varied(
    start: np.ndarray, length: np.ndarray, pitch: np.ndarray, rng: Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An `_excerpt` that may have more words, on repeated pitches, or be twice as slow."""
    style = rng.random()
    if style < 0.12:
        kept = start <= start.max() / 2
        return 2 * start[kept], 2 * length[kept], pitch[kept]
    if style < 0.5:
        is_split = (length >= 4) & (rng.random(len(start)) < rng.uniform(0, 0.6))
        note = np.arange(len(start)).repeat(1 + is_split)
        is_second = np.diff(note, prepend=-1) == 0
        start = start[note] + 2 * is_second
        length = np.where(is_second, length[note] - 2, np.where(is_split[note], 2, length[note]))
        moves = rng.random(len(note)) > rng.uniform(0, 0.5)
        pitch = pitch[np.maximum.accumulate(note * moves)]
    return start, length, pitch


def _singable(tune: Tune, seconds: int, rng: Generator) -> Tune:
    """`tune` in a singer's register, without the notes that are out of range and those of one pause.

    The note before the pause may be held through it. Without such notes, a network takes a long one for an instrument.
    """
    pause_s = rng.uniform(-4, seconds)
    resume_s = pause_s + rng.exponential(3.5)
    is_before = tune.onset_s < pause_s
    offset_s = tune.offset_s.copy()
    if is_before.any() and rng.random() < _HELD:
        last = is_before.sum() - 1
        offset_s[last] = np.clip(resume_s, offset_s[last], offset_s[last] + _LONGEST_HOLD_S)

    pitch = _centred(tune.pitch, rng.normal(59.5, 6.5))
    kept = (is_before | (tune.onset_s > resume_s)) & (pitch >= LOWEST) & (pitch <= HIGHEST)
    return Tune(tune.onset_s[kept], offset_s[kept], pitch[kept])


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


def _synthesiser(tune: Tune, frames: int, rng: Generator) -> np.ndarray:
    """[N]: the tune, later, on the singer's own source of pulses, but with a machine's pitch and a decaying level."""
    time_s = np.arange(frames) * HOP / RATE - rng.uniform(0.5, 3)
    note = (np.searchsorted(tune.onset_s, time_s) - 1).clip(0)
    age_s = time_s - tune.onset_s[note]
    sounds = (age_s >= 0) & (time_s < tune.offset_s[note])

    pitch = _centred(tune.pitch, rng.uniform(52, 80))[note].astype(float)
    pitch = ndimage.uniform_filter1d(pitch, rng.choice([1, 1, 6]))  # portamento
    pitch += (rng.random() < 0.3) * rng.uniform(0, 0.3) * np.sin(2 * np.pi * rng.uniform(4, 7) * time_s)
    return buzz(pitch, sounds * np.exp(-age_s.clip(0) * rng.exponential(2)), rng)


def _featured(solo: np.ndarray, is_guitar: bool, sung_pitch: np.ndarray, rng: Generator) -> np.ndarray:
    """[N]: a soloist's dry sound `solo` in the mix: about as loud as a singer, and softer while one sings."""
    if rng.random() < (0.7 if is_guitar else 0.08):
        solo = effects.overdriven(solo, rng)
    if rng.random() < (0.25 if is_guitar else 0.1):
        solo = effects.swept(solo, rng)
    if rng.random() < 0.15:
        solo = effects.chorused(solo, rng)
    if rng.random() < 0.3:
        solo = effects.echoed(solo, rng)
    solo = levelled(effects.in_room(solo, -11, rng))

    is_sung = ndimage.maximum_filter1d(np.isfinite(sung_pitch), rng.integers(20, 100))
    under_voice = (rng.random() < 0.65) * from_db(rng.uniform(-14, -2))
    fader = ndimage.uniform_filter1d(np.where(is_sung, under_voice, 1.0), 10)
    return solo * fader.repeat(HOP) * from_db(rng.normal(-3, 4))


def _mixed(stems: np.ndarray, beat_s: np.ndarray, rng: Generator) -> np.ndarray:
    """[N]: the band at unit power, from its `stems` [2, N]: the amplified instruments, and the rest."""
    amplified, rest = stems
    loudness = amplified.std()
    if rng.random() < 0.35:
        amplified = effects.overdriven(amplified, rng)
    if rng.random() < 0.3:
        amplified = effects.chorused(amplified, rng)
    if rng.random() < 0.12:
        amplified = effects.swept(amplified, rng)
    if rng.random() < 0.08:
        amplified = effects.ducked(amplified, beat_s, rng)
    amplified = levelled(effects.in_room(amplified, -10, rng)) * loudness * rng.lognormal(0, 0.4)

    bass = signal.lfilter(*signal.butter(1, 130, fs=RATE), rest)
    rest = rest + rng.uniform(0, 1.5) * bass
    if rng.random() < 0.25:
        rest = effects.compressed(levelled(rest), rng) * rest.std()
    sound = amplified + effects.in_room(rest, -14, rng)

    # The band may swell and fade.
    dynamics = np.exp(rng.exponential(0.15) * wavering(len(sound) // HOP, 200, rng))
    return levelled(sound * dynamics.repeat(HOP))
