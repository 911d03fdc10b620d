"""Scores to performed notes: random tempo, articulation, pedalling and touch."""

from collections.abc import Sequence

import numpy as np
import torch

from mtlm.datasets.generated_piano.instruments import KEYS
from mtlm.music import Notes, Transcription


def perform(staves: Sequence[Transcription], seconds: float, rng: np.random.Generator) -> Notes:
    """Up to `seconds` of one passage. Offsets include the pedal, and notes of one pitch do not overlap."""
    onset_q, length_q, pitch, staff = _passage(staves, rng)
    attacks = np.unique(onset_q)
    quarter_s = 1 / (np.median(np.diff(attacks)) if len(attacks) > 1 else 1) / _log_uniform(rng, 1.6, 11)

    knots_q = np.arange(0, (onset_q + length_q).max() + 10)
    knots_s = rng.uniform(0.05, 1) + np.r_[0, np.cumsum(quarter_s * rng.lognormal(0, 0.08, len(knots_q) - 1))]
    count = len(pitch)
    onset = np.interp(onset_q, knots_q, knots_s) + rng.normal(0, rng.uniform(0.002, 0.018), count)
    held = np.interp(onset_q + length_q, knots_q, knots_s) - onset

    # Each stretch of four beats is played legato or detached, with or without the pedal.
    stretch = (onset_q // 4).astype(int)
    detached = rng.random((stretch.max() + 1, staff.max() + 1))[stretch, staff] < rng.beta(0.4, 1.0)
    held = np.where(detached, np.minimum(held * 0.55, rng.uniform(0.06, 0.25)), held * rng.uniform(0.85, 1.05))
    offset = onset + np.maximum(held * rng.lognormal(0, 0.06, count), 0.04)
    change_q = rng.choice([q for q in (0.5, 1, 2, 3, 4, 8) if q * quarter_s < 3.2] or [0.5])
    lift_s = np.interp((np.interp(offset - 0.06, knots_s, knots_q) // change_q + 1) * change_q, knots_q, knots_s)
    pedalled = rng.random(stretch.max() + 1)[stretch] < rng.beta(0.45, 0.45)
    offset = np.where(pedalled, np.maximum(offset, lift_s + rng.uniform(-0.04, 0.05)), offset)

    swell = np.interp(onset, np.linspace(0, seconds, 7), rng.normal(0, rng.uniform(0.03, 0.22), 7))
    voicing = rng.normal(0, 0.1, staff.max() + 1)[staff] + rng.uniform(0, 0.012) * (pitch - 62)
    velocity = 60 * np.exp(swell + voicing + rng.normal(0, rng.uniform(0.05, 0.16), count))

    kept = np.flatnonzero((onset >= 0) & (onset < seconds - 0.05) & (pitch >= KEYS[0]) & (pitch <= KEYS[-1]))
    kept = kept[np.lexsort((onset[kept], pitch[kept]))]
    kept = kept[(np.diff(pitch[kept], prepend=-1) != 0) | (np.diff(onset[kept], prepend=-1) > 0.075)]
    again = np.where(np.diff(pitch[kept], append=-1) == 0, np.roll(onset[kept], -1), seconds)
    columns = (onset[kept], np.minimum(offset[kept], again), pitch[kept].astype(np.int64))
    loudness = torch.from_numpy(velocity[kept]).round().clamp(1, 127).long()
    return Notes(*map(torch.from_numpy, columns), velocity=loudness).sorted()  # type: ignore[misc, arg-type]


def _passage(staves: Sequence[Transcription], rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Onsets and lengths in quarter notes, pitches and staff numbers: transposed, and at times doubled in octaves."""
    rows, shift = [], rng.integers(-5, 8)
    for number, staff in enumerate(staves):
        notes = staff.notes
        # Above the piano's two staves lies the voice, which the piano takes over half of the time.
        if notes.score_onset_q is None or notes.score_duration_q is None or not len(notes):
            continue
        if number < len(staves) - 2 and rng.random() < 0.5:
            continue
        outward = -12 if number == len(staves) - 1 else 12
        octaves = [[0], [outward], [0, outward], [2 * outward]][rng.choice(4, p=[0.8, 0.1, 0.08, 0.02])]
        for octave in octaves:
            pitch = notes.pitch + int(shift + octave)
            rows.append(np.stack([notes.score_onset_q, notes.score_duration_q, pitch, np.full(len(notes), number)]))
    table = np.concatenate(rows, 1)
    table[0] -= rng.choice(table[0]) * 0.7
    table = table[:, table[0] >= min(0, table[0].max())]
    table[0] -= table[0].min()
    # Stray notes keep the acoustic model from leaning on harmony, which is the language model's job.
    table[2] += (rng.random(table.shape[1]) < 0.03) * rng.integers(-4, 5, table.shape[1])
    return table[0], table[1], table[2], table[3].astype(int)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
