"""Training examples for the piano networks from real performances whose notes are aligned with their scores.

A *press* is one note as played. It is *written* if the score has a note of its pitch and performed onset, and *extra*
otherwise. An alignment does not say whether an extra press is a slip or part of a trill, nor which ornaments were
played, so those targets stay unknown. Simulated performances of the same scores keep them in the training.

A *strike* is a group of presses that start together, a *slip* a mistake, and a *section* a stretch of a score in one
metre. Score times are in ticks, and a *period* is a tempo, as the seconds for a simple beat of `TICKS` = 120.

Shapes: M presses, N written notes, T distinct score onsets. The numbers here were set by hand.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator

from mtlm.errors import InputError
from mtlm.music import Transcription
from mtlm.music.keypress import GRACE, MAIN, SLIP
from mtlm.music.pulse import METERS, TICKS, Pulse
from mtlm.simulation.pianist import Passage, Played
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.training.hands.examples import (
    MOST_NOTES_PER_STRIKE,
    TRANSPOSITIONS,
    HandsExample,
    Section,
    first_strikes,
    sections_of,
)
from mtlm.training.hands.targets import UNKNOWN, first_estimate, note_targets, strike_targets

_SAME_S = 0.05
"""The tolerance of a performed onset, as in mir_eval's note scores."""
_LEAST_FOUND = 0.5
"""The share of a section's written notes that the performance must hold."""
_STEPS_A_QUARTER = 480
"""Score times are rounded to this grid, as a table writes a third as 0.3333."""
_TEMPO_REACH = 2 * TICKS
"""The local tempo is the mean over so many ticks to each side."""
_LOG_TEMPO_SPREAD = 0.08
"""The standard deviation of the log of the factor by which an excerpt is slowed down."""
_CHORD_GAP_S = 0.1
"""An excerpt starts after a gap of this length if it can, and not inside a chord."""


def aligned_sections(reference: Transcription, take: PianoTake) -> list[Section]:
    """`sections_of` a score whose notes have their performed onsets, each with its part of the performance `take`."""
    notes = reference.notes
    if notes.score_onset_q is None or notes.score_duration_q is None or notes.staff is None:
        raise InputError("its reference needs score times, written lengths and staves")
    onset_q = torch.round(notes.score_onset_q * _STEPS_A_QUARTER) / _STEPS_A_QUARTER
    duration_q = torch.round(notes.score_duration_q * _STEPS_A_QUARTER) / _STEPS_A_QUARTER
    score = replace(reference, notes=replace(notes, score_onset_q=onset_q, score_duration_q=duration_q))
    return [_with_performance(section, take) for section in sections_of([score])]


def _with_performance(section: Section, take: PianoTake) -> Section:
    """`section`, whose `time_s` are performed onsets, with the presses from its first note to its last."""
    passage = section.passage
    presses = take.presses
    origin_s = float(take.notes.onset_s.min())  # Presses are timed from the first.
    times_s = origin_s + torch.stack([presses.onset_s, presses.release_s, presses.sounding_s]).double().numpy()

    inside = (times_s[0] > passage.time_s.min() - _SAME_S) & (times_s[0] < passage.time_s.max() + _SAME_S)
    kept = np.flatnonzero(inside)[np.argsort(times_s[0, inside], kind="stable")]
    onset_s, release_s, sounding_s = times_s[:, kept]  # each [M]
    pitch = presses.pitch.numpy()[kept]

    note, is_written = _written_notes(passage, onset_s, pitch)
    if is_written.sum() < _LEAST_FOUND * len(passage.onset):
        raise InputError("most notes of its reference are not in the performance at their onset_s")
    kind = np.where(passage.length[note] > 0, MAIN, GRACE)

    played = Played(
        onset_s=onset_s,
        release_s=release_s,
        sounding_s=sounding_s,
        pitch=pitch,
        velocity=presses.velocity.numpy()[kept],
        note=note,
        kind=np.where(is_written, kind, SLIP),
        marks=np.zeros(len(kept), int),
        period_s=_local_periods(passage)[note],
    )

    # The simulated pianist reads `time_s` as the score's tempo marks, so those are made even.
    period_s = float(np.median(played.period_s))
    even = passage._replace(time_s=passage.onset / TICKS * period_s)
    return Section(even, section.meter, period_s, played)


def _written_notes(passage: Passage, onset_s: np.ndarray, pitch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[M] each: the index of each press's note, or of the nearest in time if it is extra; and whether it is written."""
    # With the pitches laid end to end in time, one search finds the nearest note of the same pitch.
    spacing_s = np.ptp(passage.time_s) + 1
    note_keys = passage.time_s + spacing_s * passage.pitch
    press_keys = onset_s + spacing_s * pitch
    of_same_pitch = _nearest(note_keys, press_keys)
    is_written = abs(note_keys[of_same_pitch] - press_keys) <= _SAME_S
    return np.where(is_written, of_same_pitch, _nearest(passage.time_s, onset_s)), is_written


def _nearest(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each of `wanted`, the index of the nearest of `values`."""
    order = np.argsort(values, kind="stable")
    midpoints = (values[order][1:] + values[order][:-1]) / 2
    return order[np.searchsorted(midpoints, wanted)]


def _local_periods(passage: Passage) -> np.ndarray:
    """[N]: the performed seconds for `TICKS` ticks around each note."""
    ticks, chord = np.unique(passage.onset, return_inverse=True)  # [T], [N]
    mean_s = np.bincount(chord, passage.time_s) / np.bincount(chord)
    seconds = np.maximum.accumulate(mean_s)  # [T]

    before = np.maximum(passage.onset - _TEMPO_REACH, ticks[0])
    after = np.minimum(passage.onset + _TEMPO_REACH, ticks[-1])
    return (np.interp(after, ticks, seconds) - np.interp(before, ticks, seconds)) / (after - before) * TICKS


def draw_real_example(section: Section, strikes: int, rng: Generator) -> HandsExample:
    """Up to `strikes` strikes from somewhere in a section's real performance, transposed and at a changed speed."""
    assert section.played is not None
    first = _draw_start(section.played, strikes, rng)
    played = Played(*(column[first : first + MOST_NOTES_PER_STRIKE * strikes] for column in section.played))

    slower = np.exp(rng.normal(0, _LOG_TEMPO_SPREAD))
    played = played._replace(
        onset_s=slower * played.onset_s,
        release_s=slower * played.release_s,
        sounding_s=slower * played.sounding_s,
        period_s=slower * played.period_s,
        pitch=played.pitch + rng.integers(*TRANSPOSITIONS),
    )
    presses, played = first_strikes(played, strikes)

    passage = section.passage
    pulse = Pulse.of(METERS[section.meter])
    notes = note_targets(passage, played, staves_are_hands=True)
    is_extra = torch.from_numpy(played.kind == SLIP)
    return HandsExample(
        presses=presses,
        strikes=strike_targets(passage, pulse, section.meter, played, presses.strike.numpy()),
        notes=notes._replace(
            lower=notes.lower.masked_fill(is_extra, UNKNOWN), marks=torch.full_like(notes.marks, UNKNOWN)
        ),
        estimate=first_estimate(passage, pulse, played, rng),
        meter=section.meter,
    )


def _draw_start(played: Played, strikes: int, rng: Generator) -> int:
    """The index of an excerpt's first press, which has at least `strikes` more after it if the section is that long."""
    gap_s = np.diff(played.onset_s, prepend=-np.inf)[: max(1, len(played.onset_s) - strikes)]
    return int(rng.choice(np.flatnonzero(gap_s > _CHORD_GAP_S)))
