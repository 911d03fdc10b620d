"""Score times for the writers: those that a system estimated, or else a plain grid fitted to the onsets."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from mtlm.io.bars import COMMON_TIME
from mtlm.music import Notes, Transcription

_TOGETHER_S = 0.045
_SLOWEST = 70  # A fitted tempo is doubled or halved to lie between this and twice this.
_PULSE_HZ = (0.5, 12.0)
_RUBATO = 0.2  # The spread of a played interval about its written length, in log units.
_WEAKNESS = (0, 4, 1.5, 4)  # What a note costs on each 16th of a beat.


class StrictTime(NamedTuple):
    """A constant tempo, in quarter notes a minute, whose grid has `steps` a quarter and a downbeat at `downbeat_s`."""

    tempo: float
    steps: int
    downbeat_s: float


def with_score_times(transcription: Transcription) -> Transcription:
    """The transcription with score onsets, score durations and a tempo."""
    notes = transcription.notes
    if not len(notes):
        notes = replace(notes, score_onset_q=notes.onset_s, score_duration_q=notes.onset_s)
        return replace(transcription, notes=notes, tempo=transcription.tempo or 120.0)
    if notes.score_onset_q is None:
        return _quantise(transcription)
    tempo = transcription.tempo or _mean_tempo(notes.onset_s.numpy(), notes.score_onset_q.numpy())
    if notes.score_duration_q is None:
        onsets = notes.score_onset_q.unique()
        gaps = onsets.diff(append=onsets[-1:] + 1)
        notes = replace(notes, score_duration_q=gaps[torch.searchsorted(onsets, notes.score_onset_q.contiguous())])
    return replace(transcription, notes=notes, tempo=tempo)


def find_pulse(transcription: Transcription) -> StrictTime | None:
    """The grid of music that keeps strict time, or None if no grid fits the onsets."""
    times, group = _onsets(transcription.notes)
    step = _finest_step(times - times[0]) if len(times) >= 6 else None
    if step is None:
        return None
    phase = np.angle(np.exp(2j * np.pi * times / step).sum()) / (2 * np.pi)
    index = np.round(times / step - phase)
    step, origin = np.polyfit(index - index[0], times, 1)
    index -= index[0]
    weight = np.bincount(
        group, np.sqrt((transcription.notes.offset_s - transcription.notes.onset_s).clamp(0.05, 2).numpy())
    )
    strength = {n: abs(weight @ np.exp(2j * np.pi * index / n)) / weight.sum() for n in (2, 3, 4)}
    ternary = step < 0.3 and strength[3] > max(0.3, strength[2], strength[4])
    tempo = _fold(60 / step / (3 if ternary else 1), transcription.tempo)
    steps = math.lcm(3 if ternary else 4, max(1, round(60 / tempo / step)))
    position = np.round(index * step * tempo / 60 * steps)
    bar = max(1, round((transcription.meter or COMMON_TIME).bar_q * steps))
    # The downbeat is where most weight falls on bar lines and beats; in doubt, the first note.
    accent = [sum(weight[(position + lead) % n == 0].sum() for n in (bar, steps)) for lead in range(bar)]
    lead = int(np.argmax(np.array(accent) * np.where(np.arange(bar) == 0, 1.2, 1)))
    return StrictTime(float(tempo), steps, float(origin - lead / steps * 60 / tempo))


def _onsets(notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """The times [G] of the groups of notes that start together, and each note's group [N]."""
    onsets = notes.onset_s.double().numpy()
    firsts: list[float] = []
    for onset in np.sort(onsets).tolist():
        if not firsts or onset - firsts[-1] > _TOGETHER_S:
            firsts.append(onset)
    group = np.searchsorted(firsts, onsets, side="right") - 1
    return np.bincount(group, onsets) / np.bincount(group), group


def _finest_step(times: np.ndarray, rate: int = 200) -> float | None:
    """The longest period, in seconds, on whose multiples nearly all `times` lie."""
    size = 2 ** math.ceil(math.log2(8 * rate * times[-1] + 1))
    coherence = np.abs(np.fft.rfft(np.bincount(np.round(times * rate).astype(int)), size)) / len(times)
    hz = np.fft.rfftfreq(size, 1 / rate)
    coherence[(hz < max(_PULSE_HZ[0], 2 / times[-1])) | (hz > _PULSE_HZ[1])] = 0
    # A few onsets fit some grid by chance, so fewer have to fit better.
    if coherence.max() < 0.7 + 1.5 / len(times):
        return None
    first = int(np.argmax(coherence >= 0.93 * coherence.max()))
    return 1 / hz[first + int(coherence[first : first + 16].argmax())]


def _fold(tempo: float, near: float | None) -> float:
    slowest = _SLOWEST if near is None else near / math.sqrt(2)
    return tempo / 2 ** math.floor(math.log2(tempo / slowest) + 1e-3)


def _mean_tempo(seconds: np.ndarray, quarters: np.ndarray) -> float:
    return float(60 * np.ptp(quarters) / np.ptp(seconds)) if np.ptp(seconds) > 0 and np.ptp(quarters) > 0 else 120.0


def _quantise(transcription: Transcription) -> Transcription:
    notes = transcription.notes
    times, group = _onsets(notes)
    if (pulse := find_pulse(transcription)) is not None:
        tempo, steps = pulse.tempo, pulse.steps
        places = np.round((times - pulse.downbeat_s) * tempo / 60 * steps)
    else:
        gaps, steps = np.diff(times), 4
        tempo = transcription.tempo or (_fold(60 / float(np.median(gaps)), None) if len(gaps) else 120.0)
        places = _follow(gaps * tempo / 60 * steps)
    offsets = notes.offset_s.double().numpy()
    ends = np.interp(offsets, times, places) + np.maximum(0, offsets - times[-1]) * tempo / 60 * steps
    onset, length = places[group] / steps, np.maximum(1, np.round(ends - places[group])) / steps
    notes = replace(notes, score_onset_q=torch.from_numpy(onset), score_duration_q=torch.from_numpy(length))
    return replace(transcription, notes=notes, tempo=tempo)


def _follow(gaps: np.ndarray) -> np.ndarray:
    """Places, in 16ths, for onsets in free time that lie `gaps` 16ths apart.

    Each interval is rounded on its own, so that even notes stay even while the tempo drifts, and is drawn to the beat.
    """
    places = [0]
    for gap in gaps.tolist():
        choices = range(max(1, round(gap) - 2), round(gap) + 3)
        costs = [(math.log(step / gap) / _RUBATO) ** 2 + _WEAKNESS[(places[-1] + step) % 4] for step in choices]
        places.append(places[-1] + choices[costs.index(min(costs))])
    return np.array(places)
