"""Scores to performed notes: at the piano, by the simulated pianist, or as lines for bowed and blown instruments.

Each call draws an excerpt, a key, a tempo and a loudness. The ranges of the draws were set by hand.
Score times count `TICKS` to a quarter note. Shapes: N notes.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator

from mtlm.music import Meter, Notes, Transcription
from mtlm.music.pulse import TICKS, Pulse
from mtlm.simulation.pianist import Passage, dampers, play_with_pedal
from mtlm.simulation.piano.instruments import KEYS
from mtlm.simulation.piano.scores import as_passage, joined

_SOONEST_AGAIN_S = 0.065
"""The least time between two strokes of one key."""
_QUICK_PIANO_S = 0.15
"""The typical length of a passage's quick notes at the piano."""
_QUICK_LINE_S = 0.3
"""The same for a bowed or blown instrument."""
_DOUBLINGS = ((0,), (1,), (0, 1), (2,))
"""The octaves at which a staff may be played, counted away from the middle of the keyboard."""
_DOUBLING_PROBABILITIES = (0.76, 0.1, 0.12, 0.02)
_WRONG_NOTE_RATE = 0.015
"""The mean share of notes that are moved by up to four semitones."""


def perform(staves: Sequence[Transcription], seconds: float, rng: Generator) -> Notes:
    """Up to `seconds` of one passage. Offsets include the pedal, and notes of one pitch do not overlap."""
    return at_the_piano(staves, seconds, rng).notes


def at_the_piano(
    staves: Sequence[Transcription], seconds: float, rng: Generator, as_written: bool = False
) -> Transcription:
    """`perform`, with the pedal. Notes with no score times are played much as they were."""
    if staves[0].notes.score_onset_q is None:
        return _replayed(staves[0], seconds, rng)
    return play_passage(as_passage(staves), staves[0].meter, seconds, rng, as_written)


def play_passage(
    passage: Passage, meter: Meter | None, seconds: float, rng: Generator, as_written: bool = False
) -> Transcription:
    """An excerpt of `passage`, at times doubled in octaves. Unless `as_written`, a few of its notes are wrong."""
    passage, period_s = _excerpt(passage, _QUICK_PIANO_S, seconds, rng)
    passage = _in_octaves(passage, rng)
    count = len(passage.pitch)

    # Wrong notes keep the acoustic model from leaning on harmony, which is the language model's job.
    is_wrong = rng.random(count) < rng.exponential(_WRONG_NOTE_RATE) * (not as_written)
    passage = passage._replace(pitch=passage.pitch + is_wrong * rng.integers(-4, 5, count))

    # The first note is always kept, so that the passage is never empty.
    is_kept = np.isin(passage.pitch, KEYS) | (np.arange(count) == 0)
    passage = passage.select(np.flatnonzero(is_kept))

    pulse = Pulse(max(1, round(meter.bar_q)) if meter else 4, False)
    played, pedal_s = play_with_pedal(passage, pulse, period_s, rng)
    lead_s = rng.uniform(0.05, 1) - played.onset_s.min()
    onset_s = played.onset_s + lead_s
    release_s = played.release_s + lead_s
    return _playable(onset_s, release_s, played.pitch, played.velocity, pedal_s + lead_s, seconds, rng)


def as_lines(staves: Sequence[Transcription], seconds: float, rng: Generator) -> list[Notes]:
    """Up to four players' parts, from the top down: the highest and the lowest sounding note of each staff."""
    passage, period_s = _excerpt(as_passage(staves), _QUICK_LINE_S, seconds, rng)
    ends = passage.onset + passage.length  # [N], in ticks

    # One tempo curve for all players. A few beats last twice as long, as under a fermata.
    beat_ticks = np.arange(0, ends.max() + 2 * TICKS, TICKS)
    beat_lengths_s = period_s * rng.lognormal(0, 0.06, len(beat_ticks))
    beat_lengths_s = beat_lengths_s * np.where(rng.random(len(beat_ticks)) < 0.03, 2, 1)
    elapsed_s = beat_lengths_s.cumsum()
    beat_s = rng.uniform(0.05, 1) + elapsed_s - np.interp(passage.onset[0], beat_ticks, elapsed_s)

    lines = []
    for in_part in _four_parts(passage):
        index = np.flatnonzero(in_part & (passage.length > 0))
        onset_s, offset_s = np.interp([passage.onset[index], ends[index]], beat_ticks, beat_s)
        lag_s = rng.normal(0, 0.01)
        jitter_s = rng.uniform(0.005, 0.03)
        onset_s = onset_s + rng.normal(lag_s, jitter_s, len(index))

        since_previous_s = np.diff(np.maximum.accumulate(onset_s), prepend=-1)
        kept = (onset_s > 0) & (onset_s < seconds - 0.1) & (since_previous_s > 0.08)
        if kept.any():
            lines.append(_articulated(onset_s[kept], offset_s[kept], passage.pitch[index[kept]], seconds, rng))
    return lines


def _in_octaves(passage: Passage, rng: Generator) -> Passage:
    """`passage` with each staff at one of `_DOUBLINGS`."""
    parts = []
    for staff, outward in ((1, 12), (2, -12)):
        hand = passage.select(np.flatnonzero(passage.staff == staff))
        for octaves in _DOUBLINGS[rng.choice(len(_DOUBLINGS), p=_DOUBLING_PROBABILITIES)]:
            parts.append(hand._replace(pitch=hand.pitch + octaves * outward))
    return joined(parts)


def _four_parts(passage: Passage) -> tuple[np.ndarray, ...]:
    """Masks [N] of the soprano, alto, tenor and bass: the highest and the lowest note of each staff."""
    # sounds_at[i, j]: note j of the same staff is sounding at the onset of note i.
    ends = passage.onset + passage.length
    sounds_at = (passage.onset <= passage.onset[:, None]) & (ends > passage.onset[:, None] + 1)
    sounds_at &= passage.staff == passage.staff[:, None]

    is_top = passage.pitch == np.where(sounds_at, passage.pitch, 0).max(1)
    is_bottom = passage.pitch == np.where(sounds_at, passage.pitch, 128).min(1)
    is_upper = passage.staff == 1
    return is_upper & is_top, is_upper & is_bottom & ~is_top, ~is_upper & is_top & ~is_bottom, ~is_upper & is_bottom


def _articulated(onset_s: np.ndarray, offset_s: np.ndarray, pitch: np.ndarray, seconds: float, rng: Generator) -> Notes:
    """One player's notes [N], each slurred, tongued or detached, and with velocities."""
    count = len(onset_s)
    next_onset_s = np.r_[onset_s[1:], seconds]
    offset_s = np.where(offset_s > next_onset_s - 0.1, next_onset_s, offset_s)

    # A tongued note ends with a short gap, as one before a repeat of its pitch always does. A detached one loses more.
    is_tongued = (rng.random(count) < rng.beta(0.7, 1)) | (np.diff(pitch, append=0) == 0)
    gap_s = is_tongued * rng.exponential(rng.uniform(0.01, 0.06), count)
    is_detached = rng.random(count) < rng.beta(0.15, 1)
    gap_s += is_detached * (offset_s - onset_s) * rng.uniform(0.3, 0.6)
    offset_s = np.minimum(np.maximum(offset_s - gap_s, onset_s + 0.07), next_onset_s)

    dynamics = 62 * np.exp(np.interp(onset_s, np.linspace(0, seconds, 8), rng.normal(0, 0.1, 8)))
    velocity = (dynamics * rng.lognormal(0, 0.07, count)).round().clip(1, 127).astype(np.int64)
    return Notes(
        torch.from_numpy(onset_s),
        torch.from_numpy(offset_s),
        torch.from_numpy(pitch),
        velocity=torch.from_numpy(velocity),
    )


def _excerpt(passage: Passage, quick_s: float, seconds: float, rng: Generator) -> tuple[Passage, float]:
    """A transposed excerpt of about `seconds`, and its seconds a beat. Its quick notes last about `quick_s`."""
    onsets = np.unique(passage.onset)
    first = rng.integers(max(1, len(onsets) - 60))

    # The tempo follows from the 0.3 quantile of the next 120 intervals between onsets.
    intervals = np.diff(onsets[first : first + 120], append=onsets[-1] + TICKS)
    quick_ticks = np.quantile(intervals, 0.3)
    drawn_quick_s = max(rng.lognormal(np.log(quick_s), 0.52), rng.uniform(0.4, 0.6) * quick_s)
    period_s = float(np.clip(drawn_quick_s * TICKS / quick_ticks, 0.15, 3))

    stop = onsets[first] + 1.1 * seconds / period_s * TICKS
    in_excerpt = (passage.onset >= onsets[first]) & (passage.onset < stop)
    passage = passage.select(np.flatnonzero(in_excerpt)[:1500])
    return passage._replace(pitch=passage.pitch + rng.integers(-5, 8)), period_s


def _replayed(take: Transcription, seconds: float, rng: Generator) -> Transcription:
    """An excerpt of a performance, stretched in time, transposed and jittered. One in five loses its pedal."""
    notes = take.notes.to("cpu")
    onset_s = notes.onset_s.numpy()
    release_s = (notes.offset_s if notes.release_s is None else notes.release_s).numpy()

    stretch = rng.lognormal(0, 0.2)
    early_enough = (onset_s < onset_s[-1] - seconds).sum()
    start_s = onset_s[rng.integers(max(1, early_enough))] - rng.uniform(0.05, 1)
    velocity = rng.normal(64 if notes.velocity is None else notes.velocity.numpy(), 4, len(onset_s))
    pedal_s = np.reshape(take.pedal if rng.random() < 0.8 else (), (-1, 2))

    onset_s, release_s, pedal_s = ((times - start_s) * stretch for times in (onset_s, release_s, pedal_s))
    onset_s = onset_s + rng.normal(0, 0.006, len(onset_s))
    pitch = notes.pitch.numpy() + rng.integers(-7, 6)
    return _playable(onset_s, release_s, pitch, velocity, pedal_s, seconds, rng)


def _playable(
    onset_s: np.ndarray,
    release_s: np.ndarray,
    pitch: np.ndarray,
    velocity: np.ndarray,
    pedal_s: np.ndarray,
    seconds: float,
    rng: Generator,
) -> Transcription:
    """Those of the key presses [N] that a piano can play within `seconds`, with a new mean and range of velocity.

    Each row of `pedal_s` is a time at which the pedal goes down, and one at which it comes up.
    """
    kept = np.flatnonzero((onset_s >= 0) & (onset_s < seconds - 0.05) & np.isin(pitch, KEYS))
    kept = kept[np.lexsort((onset_s[kept], pitch[kept]))]  # by pitch, and then by time
    is_new_key = np.diff(pitch[kept], prepend=-1) != 0
    is_late_enough = np.diff(onset_s[kept], prepend=-1) > _SOONEST_AGAIN_S
    kept = kept[is_new_key | is_late_enough]

    pedal_s = pedal_s.clip(0, seconds)
    pedal_s = pedal_s[pedal_s[:, 1] > pedal_s[:, 0]]
    release_s, offset_s = dampers(onset_s[kept], release_s[kept], pitch[kept], pedal_s)

    # Louder playing has a wider range.
    centre = rng.uniform(32, 78)
    velocity = centre + (velocity[kept] - velocity.mean()) * rng.uniform(0.7, 1.45) * (centre / 60) ** 0.6
    notes = Notes(
        torch.from_numpy(onset_s[kept]),
        torch.from_numpy(offset_s.clip(max=seconds)),
        torch.from_numpy(pitch[kept]).long(),
        velocity=torch.from_numpy(velocity.clip(0.42 * centre, 120)).round().long(),
        release_s=torch.from_numpy(release_s.clip(max=seconds)),
    )
    return Transcription(notes.sorted(), pedal=tuple(map(tuple, pedal_s.tolist())))
