"""Score times for the writers: those that a system estimated, or else a plain grid fitted to the onsets.

Shapes: N notes, in G groups that start together. Tempos are in quarter notes a minute.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from mtlm.io.bars import COMMON_TIME
from mtlm.music import Notes, Transcription

_DEFAULT_TEMPO = 120.0  # MIDI's

# All the thresholds in this module were set by hand.
_TOGETHER_S = 0.045  # Onsets within this of a group's first belong to it.
_MIN_GROUPS = 6  # Fewer fit any grid.
_SLOWEST = 70  # A fitted tempo is doubled or halved to lie between this and twice this.
_MIN_PULSE_HZ = 0.5
_MAX_PULSE_HZ = 12.0
_ONSET_RATE_HZ = 200  # at which the train of onsets is sampled for its spectrum
_PEAK_SHARE = 0.93  # A slower pulse wins if its coherence is this share of the best.
_WEIGHT_RANGE_S = (0.05, 2)  # A note weighs the square root of its length, within these bounds.
_MAX_TERNARY_STEP_S = 0.3
_MIN_TERNARY_STRENGTH = 0.3
_FIRST_NOTE_BONUS = 1.2  # the factor by which the first note is preferred as a downbeat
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
        return replace(transcription, notes=notes, tempo=transcription.tempo or _DEFAULT_TEMPO)
    if notes.score_onset_q is None:
        return _quantise(transcription)

    tempo = transcription.tempo or _mean_tempo(notes.onset_s.numpy(), notes.score_onset_q.numpy())
    if notes.score_duration_q is None:
        # A note lasts until the next onset, and the last for a quarter note.
        onsets = notes.score_onset_q.unique()
        gaps = onsets.diff(append=onsets[-1:] + 1)
        notes = replace(notes, score_duration_q=gaps[torch.searchsorted(onsets, notes.score_onset_q.contiguous())])
    return replace(transcription, notes=notes, tempo=tempo)


def find_pulse(transcription: Transcription) -> StrictTime | None:
    """The grid of music that keeps strict time, or None if no grid fits the onsets."""
    notes = transcription.notes
    times_s, group = _onsets(notes)
    step_s = _finest_step(times_s - times_s[0]) if len(times_s) >= _MIN_GROUPS else None
    if step_s is None:
        return None

    # Give each group its step on the grid, and refine the grid by least squares: time = origin + step * index.
    phase = np.angle(np.exp(2j * np.pi * times_s / step_s).sum()) / (2 * np.pi)
    index = np.round(times_s / step_s - phase)  # [G]
    index -= index[0]
    step_s, origin_s = np.polyfit(index, times_s, 1)

    # The steps are triplets if the long notes recur every 3 steps more than every 2 or 4.
    length_s = (notes.offset_s - notes.onset_s).clamp(*_WEIGHT_RANGE_S).numpy()
    weight = np.bincount(group, np.sqrt(length_s))  # [G]
    strength = {period: abs(weight @ np.exp(2j * np.pi * index / period)) / weight.sum() for period in (2, 3, 4)}
    is_ternary = step_s < _MAX_TERNARY_STEP_S and strength[3] > max(_MIN_TERNARY_STRENGTH, strength[2], strength[4])

    tempo = _fold(60 / step_s / (3 if is_ternary else 1), transcription.tempo)
    steps = math.lcm(3 if is_ternary else 4, max(1, round(60 / tempo / step_s)))
    position = np.round(index * step_s * tempo / 60 * steps)  # [G], in the new steps
    lead = _first_place_in_bar(position, weight, steps, (transcription.meter or COMMON_TIME).bar_q)
    return StrictTime(float(tempo), steps, float(origin_s - lead / steps * 60 / tempo))


def _first_place_in_bar(position: np.ndarray, weight: np.ndarray, steps: int, bar_q: float) -> int:
    """The steps from a downbeat to `position` 0 that put the most `weight` [G] on bar lines and beats."""
    bar_steps = max(1, round(bar_q * steps))
    accent = np.empty(bar_steps)
    for lead in range(bar_steps):
        on_bar_lines = weight[(position + lead) % bar_steps == 0].sum()
        on_beats = weight[(position + lead) % steps == 0].sum()
        accent[lead] = on_bar_lines + on_beats
    accent[0] *= _FIRST_NOTE_BONUS
    return int(accent.argmax())


def _onsets(notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """The mean times [G] in seconds of the groups of notes that start together, and each note's group [N]."""
    onsets_s = notes.onset_s.double().numpy()
    firsts_s: list[float] = []
    for onset_s in np.sort(onsets_s).tolist():
        if not firsts_s or onset_s - firsts_s[-1] > _TOGETHER_S:
            firsts_s.append(onset_s)
    group = np.searchsorted(firsts_s, onsets_s, side="right") - 1
    return np.bincount(group, onsets_s) / np.bincount(group), group


def _finest_step(times_s: np.ndarray) -> float | None:
    """The longest period, in seconds, on whose multiples nearly all of `times_s` [G] lie. They start at 0."""
    # coherence(f) = |mean of exp(2 pi i f t)|, from the spectrum of the train of onsets, padded to 8 times its length
    size = 2 ** math.ceil(math.log2(8 * _ONSET_RATE_HZ * times_s[-1] + 1))
    train = np.bincount(np.round(times_s * _ONSET_RATE_HZ).astype(int))
    coherence = np.abs(np.fft.rfft(train, size)) / len(times_s)
    hz = np.fft.rfftfreq(size, 1 / _ONSET_RATE_HZ)
    lowest_hz = max(_MIN_PULSE_HZ, 2 / times_s[-1])
    coherence[(hz < lowest_hz) | (hz > _MAX_PULSE_HZ)] = 0

    # A few onsets fit some grid by chance, so fewer have to fit better.
    if coherence.max() < 0.7 + 1.5 / len(times_s):
        return None

    # The top of the first peak that comes near the best. A peak's top lies within 16 bins of its flank.
    flank = int(np.argmax(coherence >= _PEAK_SHARE * coherence.max()))
    peak = flank + int(coherence[flank : flank + 16].argmax())
    return 1 / hz[peak]


def _fold(tempo: float, near: float | None) -> float:
    """`tempo` doubled or halved into the octave around `near`, or else into the one above `_SLOWEST`."""
    slowest = _SLOWEST if near is None else near / math.sqrt(2)
    octaves = math.floor(math.log2(tempo / slowest) + 1e-3)
    return tempo / 2**octaves


def _mean_tempo(seconds: np.ndarray, quarters: np.ndarray) -> float:
    if np.ptp(seconds) > 0 and np.ptp(quarters) > 0:
        return float(60 * np.ptp(quarters) / np.ptp(seconds))
    return _DEFAULT_TEMPO


def _quantise(transcription: Transcription) -> Transcription:
    """The transcription with score times and a tempo: on the grid of `find_pulse`, or else in free 16ths."""
    notes = transcription.notes
    times_s, group = _onsets(notes)
    pulse = find_pulse(transcription)
    if pulse is not None:
        tempo = pulse.tempo
        steps = pulse.steps
        places = np.round((times_s - pulse.downbeat_s) * tempo / 60 * steps)  # [G], in steps
    else:
        gaps_s = np.diff(times_s)
        tempo = transcription.tempo or (_fold(60 / float(np.median(gaps_s)), None) if len(gaps_s) else _DEFAULT_TEMPO)
        steps = 4
        places = _free_places(gaps_s * tempo / 60 * steps)

    # An offset is placed between the onsets around it, or at the tempo after the last.
    offsets_s = notes.offset_s.double().numpy()
    overhang_s = np.maximum(0, offsets_s - times_s[-1])
    ends = np.interp(offsets_s, times_s, places) + overhang_s * tempo / 60 * steps  # [N], in steps

    onset_q = places[group] / steps
    length_q = np.maximum(1, np.round(ends - places[group])) / steps
    notes = replace(notes, score_onset_q=torch.from_numpy(onset_q), score_duration_q=torch.from_numpy(length_q))
    return replace(transcription, notes=notes, tempo=tempo)


def _free_places(gaps: np.ndarray) -> np.ndarray:
    """Places [G], in 16ths, for onsets in free time that lie `gaps` [G - 1] 16ths apart.

    Each interval is rounded on its own, so that even notes stay even while the tempo drifts, and is drawn to the beat.
    """
    places = [0]
    for gap in gaps.tolist():
        choices = range(max(1, round(gap) - 2), round(gap) + 3)
        costs = [(math.log(step / gap) / _RUBATO) ** 2 + _WEAKNESS[(places[-1] + step) % 4] for step in choices]
        places.append(places[-1] + choices[costs.index(min(costs))])
    return np.array(places)
