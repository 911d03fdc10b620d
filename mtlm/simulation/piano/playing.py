"""Scores to performed notes: at the piano, by the simulated pianist, or as lines for bowed and blown instruments."""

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
    """A stretch of `passage`, at times doubled in octaves. Unless `as_written`, a few notes stray from it."""
    passage, period_s = _excerpt(passage, 0.15, seconds, rng)
    parts = []
    for staff, outward in ((1, 12), (2, -12)):
        own = passage.select(np.flatnonzero(passage.staff == staff))
        for octave in [[0], [outward], [0, outward], [2 * outward]][rng.choice(4, p=[0.76, 0.1, 0.12, 0.02])]:
            parts.append(own._replace(pitch=own.pitch + octave))
    # Stray notes keep the acoustic model from leaning on harmony, which is the language model's job.
    passage = joined(parts)
    strays = (rng.random(len(passage.pitch)) < rng.exponential(0.015) * (not as_written)) * rng.integers(
        -4, 5, len(passage.pitch)
    )
    passage = passage._replace(pitch=passage.pitch + strays)
    passage = passage.select(np.flatnonzero(np.isin(passage.pitch, KEYS) | (np.arange(len(strays)) == 0)))
    pulse = Pulse(max(1, round(meter.bar_q)) if meter else 4, False)
    played, pedal_s = play_with_pedal(passage, pulse, period_s, rng)
    lead_s = rng.uniform(0.05, 1) - played.onset_s.min()
    times = (played.onset_s + lead_s, played.release_s + lead_s)
    return _take(*times, played.pitch, played.velocity, pedal_s + lead_s, seconds, rng)


def as_lines(staves: Sequence[Transcription], seconds: float, rng: Generator) -> list[Notes]:
    """Up to four players' parts, from the top down: the highest and the lowest sounding note of each staff."""
    passage, period_s = _excerpt(as_passage(staves), 0.3, seconds, rng)
    ends = passage.onset + passage.length
    ticks = np.arange(0, ends.max() + 2 * TICKS, TICKS)
    spans = period_s * rng.lognormal(0, 0.06, len(ticks)) * np.where(rng.random(len(ticks)) < 0.03, 2, 1)
    seconds_at = rng.uniform(0.05, 1) + spans.cumsum() - np.interp(passage.onset[0], ticks, spans.cumsum())
    beside = (passage.onset <= passage.onset[:, None]) & (ends > passage.onset[:, None] + 1)
    beside &= passage.staff == passage.staff[:, None]
    highest, lowest = np.where(beside, passage.pitch, 0).max(1), np.where(beside, passage.pitch, 128).min(1)
    top, bottom = passage.pitch == highest, passage.pitch == lowest
    upper, lines = passage.staff == 1, []
    for own in (upper & top, upper & bottom & ~top, ~upper & top & ~bottom, ~upper & bottom):
        index = np.flatnonzero(own & (passage.length > 0))
        onset, offset = np.interp([passage.onset[index], ends[index]], ticks, seconds_at)
        onset = onset + rng.normal(rng.normal(0, 0.01), rng.uniform(0.005, 0.03), len(index))
        kept = (onset > 0) & (onset < seconds - 0.1) & (np.diff(np.maximum.accumulate(onset), prepend=-1) > 0.08)
        if kept.any():
            lines.append(_line(onset[kept], offset[kept], passage.pitch[index[kept]], seconds, rng))
    return lines


def _line(onset: np.ndarray, offset: np.ndarray, pitch: np.ndarray, seconds: float, rng: Generator) -> Notes:
    """Slurred, tongued or detached. A repeated pitch always has at least a short break."""
    following = np.r_[onset[1:], seconds]
    offset = np.where(offset > following - 0.1, following, offset)
    parted = (rng.random(len(onset)) < rng.beta(0.7, 1)) | (np.diff(pitch, append=0) == 0)
    gap = parted * rng.exponential(rng.uniform(0.01, 0.06), len(onset))
    gap += (rng.random(len(onset)) < rng.beta(0.15, 1)) * (offset - onset) * rng.uniform(0.3, 0.6)
    offset = np.minimum(np.maximum(offset - gap, onset + 0.07), following)
    velocity = 62 * np.exp(np.interp(onset, np.linspace(0, seconds, 8), rng.normal(0, 0.1, 8)))
    velocity = (velocity * rng.lognormal(0, 0.07, len(onset))).round().clip(1, 127).astype(np.int64)
    return Notes(*map(torch.from_numpy, (onset, offset, pitch)), velocity=torch.from_numpy(velocity))  # type: ignore[arg-type, misc]


def _excerpt(passage: Passage, quick_s: float, seconds: float, rng: Generator) -> tuple[Passage, float]:
    """A transposed stretch of about `seconds`, and its seconds a beat. Its quick notes last about `quick_s`."""
    onsets = np.unique(passage.onset)
    first = rng.integers(max(1, len(onsets) - 60))
    quick_ticks = np.quantile(np.diff(onsets[first : first + 120], append=onsets[-1] + TICKS), 0.3)
    period_s = max(rng.lognormal(np.log(quick_s), 0.52), rng.uniform(0.4, 0.6) * quick_s) * TICKS / quick_ticks
    period_s = float(np.clip(period_s, 0.15, 3))
    within = (passage.onset >= onsets[first]) & (passage.onset < onsets[first] + 1.1 * seconds / period_s * TICKS)
    passage = passage.select(np.flatnonzero(within)[:1500])
    return passage._replace(pitch=passage.pitch + rng.integers(-5, 8)), period_s


def _replayed(take: Transcription, seconds: float, rng: Generator) -> Transcription:
    notes, stretch = take.notes.to("cpu"), rng.lognormal(0, 0.2)
    onset, release = notes.onset_s.numpy(), (notes.offset_s if notes.release_s is None else notes.release_s).numpy()
    start = onset[rng.integers(max(1, (onset < onset[-1] - seconds).sum()))] - rng.uniform(0.05, 1)
    velocity = rng.normal(64 if notes.velocity is None else notes.velocity.numpy(), 4, len(onset))
    pedal_s = np.reshape(take.pedal if rng.random() < 0.8 else (), (-1, 2))
    onset, release, pedal_s = ((times - start) * stretch for times in (onset, release, pedal_s))
    onset = onset + rng.normal(0, 0.006, len(onset))
    return _take(onset, release, notes.pitch.numpy() + rng.integers(-7, 6), velocity, pedal_s, seconds, rng)


def _take(
    onset: np.ndarray,
    release: np.ndarray,
    pitch: np.ndarray,
    velocity: np.ndarray,
    pedal_s: np.ndarray,
    seconds: float,
    rng: Generator,
) -> Transcription:
    """The presses that a piano can play within `seconds`, at a new loudness and with a new range of it."""
    kept = np.flatnonzero((onset >= 0) & (onset < seconds - 0.05) & np.isin(pitch, KEYS))
    kept = kept[np.lexsort((onset[kept], pitch[kept]))]
    kept = kept[(np.diff(pitch[kept], prepend=-1) != 0) | (np.diff(onset[kept], prepend=-1) > _SOONEST_AGAIN_S)]
    pedal_s = pedal_s.clip(0, seconds)
    pedal_s = pedal_s[pedal_s[:, 1] > pedal_s[:, 0]]
    release, offset = dampers(onset[kept], release[kept], pitch[kept], pedal_s)
    centre = rng.uniform(32, 78)
    velocity = centre + (velocity[kept] - velocity.mean()) * rng.uniform(0.7, 1.45) * (centre / 60) ** 0.6
    notes = Notes(
        torch.from_numpy(onset[kept]),
        torch.from_numpy(offset.clip(max=seconds)),
        torch.from_numpy(pitch[kept]).long(),
        velocity=torch.from_numpy(velocity.clip(0.42 * centre, 120)).round().long(),
        release_s=torch.from_numpy(release.clip(max=seconds)),
    )
    return Transcription(notes.sorted(), pedal=tuple(map(tuple, pedal_s.tolist())))
