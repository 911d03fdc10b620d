"""What a listener could notice in a piano performance, as numbers for each key press and each strike.

A *strike* is the presses that follow each other so closely that they are one chord beyond doubt.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize, one_hot, pad

from mtlm.inference.ragged import inside, pooled

NOTE_CUES, STRIKE_CUES = 50, 160

_STRIKE_GAP_S = 0.022
_NEIGHBOURS = 12
"""Presses on each side that a press is compared with."""
_LAGS = 48
"""Earlier strikes that a strike is compared with, which is two bars of 16ths or more."""
_FIGURE_LAGS = (2, 3, 4, 6, 8, 9, 12, 16, 18, 24)
_PERIOD_BINS, _SHORTEST_PERIOD_S, _BINS_PER_OCTAVE = 40, 0.2, 8
_MAJOR = (1.0, -1.0, 0.6, -0.8, 0.8, 0.5, -0.8, 1.0, -0.3, 0.8, -0.8, 0.6)
"""How well each pitch class fits a key signature, from its major tonic."""


class Presses(NamedTuple):
    """Key presses [..., N] in order of strike and then of pitch. Times are seconds from the first."""

    onset_s: Tensor
    release_s: Tensor
    sounding_s: Tensor
    pitch: Tensor
    velocity: Tensor
    strike: Tensor
    """The index of each one's strike."""


def in_strikes(times_s: Tensor, pitch: Tensor, velocity: Tensor) -> tuple[Presses, Tensor]:
    """One take's presses, with the three `times_s` [3, N] of `Presses`, in strikes; and each one's old index [N]."""
    rising_s, by_time = times_s[0].sort(stable=True)
    strike = pad(rising_s.diff() > _STRIKE_GAP_S, (1, 0)).cumsum(0)
    order = by_time[(128 * strike + pitch[by_time]).argsort(stable=True)]
    onset_s, release_s, sounding_s = (times_s[:, order] - rising_s[0]).float()
    return Presses(onset_s, release_s, sounding_s, pitch[order], velocity[order].float(), strike), order


class HandCues(NamedTuple):
    """The network's input for B takes of up to N presses and T strikes."""

    notes: Tensor
    """[B, N, NOTE_CUES]"""
    strikes: Tensor
    """[B, T, STRIKE_CUES]"""
    strike: Tensor
    """[B, N]: each press's strike, and T in the padding."""
    ends: Tensor
    """[B, N, 2]: 1 for the lowest, and for the highest, press of a strike."""
    time_s: Tensor
    """[B, T]: the mean onset of each strike."""
    note_counts: Tensor
    strike_counts: Tensor


def find_cues(presses: Presses, counts: Tensor, steps: int) -> HandCues:
    """The cues of padded `presses` [B, N], of which each take has `counts` [B], in at most `steps` strikes."""
    real = inside(counts, presses.pitch.shape[1])
    strike = presses.strike.where(real, steps)
    strike_counts = presses.strike.where(real, 0).amax(1) + 1
    takes = _Takes(presses, real, strike, inside(strike_counts, steps))
    notes = torch.cat([_own_cues(takes), _neighbour_cues(takes), _degrees(takes)], -1)
    strikes = torch.cat([_timing_cues(takes), _harmony_cues(takes), _repetition_cues(takes)], -1)
    ends = torch.stack([takes.pitch == takes.spread(takes.low), takes.pitch == takes.spread(takes.high)], -1)
    notes, strikes = notes.where(real[..., None], 0), strikes.where(takes.struck[..., None], 0)
    return HandCues(notes, strikes, strike, ends.to(notes.dtype), takes.time_s, counts, strike_counts)


class _Takes:
    """The presses, and the sums over strikes and over time that several cues need."""

    def __init__(self, presses: Presses, real: Tensor, strike: Tensor, struck: Tensor) -> None:
        self.presses, self.real, self.strike, self.struck = presses, real, strike, struck
        self.pitch = presses.pitch.to(presses.onset_s.dtype)
        self.size = self.pool(torch.ones_like(self.pitch), "sum")
        self.time_s = self.pool(presses.onset_s, "mean")
        self.searchable_s = self.time_s.where(struck, torch.inf)
        self.low, self.high = self.pool(self.pitch, "amin"), self.pool(self.pitch, "amax")
        gaps = self.time_s.diff(dim=1).where(struck[:, 1:], 2.0).clamp(0.01, 8)
        self.before_s, self.after_s = pad(gaps, (1, 0), value=2.0), pad(gaps, (0, 1), value=2.0)
        self.held_s = (presses.release_s - presses.onset_s).clamp(0.01, 8)
        self.rung_s = (presses.sounding_s - presses.onset_s).clamp(0.01, 8)
        classes = one_hot(presses.pitch % 12, 12).to(self.pitch.dtype)
        self.chroma = self.pool(classes * self.held_s.clamp(0.1, 1).sqrt()[..., None], "sum")
        self.loudness = self.pool(presses.velocity, "amax")

    def pool(self, values: Tensor, how: str) -> Tensor:
        """[B, T, ...] from `values` [B, N, ...] of the presses."""
        return pooled(values, self.strike, self.struck.shape[1], how)

    def spread(self, values: Tensor) -> Tensor:
        """[B, N] from `values` [B, T] of the strikes."""
        return pad(values, (0, 1)).gather(1, self.strike)

    def mean_near(self, values: Tensor, reach: int, weights: Tensor | None = None) -> Tensor:
        """The weighted mean of `values` [B, T, C] over `reach` strikes on each side."""
        weights = self.struck[..., None].to(values.dtype) * (1 if weights is None else weights)
        sums = (avg_pool1d(part.mT, 2 * reach + 1, 1, reach).mT for part in (values * weights, weights))
        return next(sums) / (next(sums) + 1e-6)

    def strikes_before(self, time_s: Tensor) -> Tensor:
        return torch.searchsorted(self.searchable_s, time_s.contiguous())


def _earlier(values: Tensor, count: int) -> Tensor:
    """[B, T, count]: `values` [B, T] at 1 to `count` steps before each."""
    return pad(values, (count, 0)).unfold(1, count, 1)[:, :-1].flip(-1)


def bumps(values: Tensor, low: float, high: float, count: int) -> Tensor:
    """[..., count]: `values` as overlapping bumps, which a network reads more easily than one number."""
    place = (values.clamp(low, high) - low) / (high - low) * (count - 1)
    return (1 - (place[..., None] - torch.arange(count, device=values.device)).abs()).clamp_min(0)


def _own_cues(takes: _Takes) -> Tensor:
    """A press by itself, and against its strike and the passage around it."""
    presses, pitch, spread = takes.presses, takes.pitch, takes.spread
    profile = torch.stack([takes.low, takes.high, takes.pool(presses.velocity, "mean")], -1)
    near, far = ([spread(part) for part in takes.mean_near(profile, reach).unbind(-1)] for reach in (2, 12))
    covered = [takes.strikes_before(end - 0.03) - presses.strike for end in (presses.release_s, presses.sounding_s)]
    cues = [
        (pitch - 64) / 12,
        *((pitch - other) / 10 for other in (spread(takes.low), spread(takes.high), *near[:2], *far[:2])),
        *((presses.velocity - other) / 8 for other in (near[2], far[2])),
        (presses.onset_s - spread(takes.time_s)) / 0.015,
        takes.held_s.log() + 1.5,
        (takes.rung_s / takes.held_s).log(),
        (takes.held_s / spread(takes.after_s).clamp_min(0.01)).log(),
        *(count.clamp(1, 32).to(pitch.dtype).log() for count in covered),
    ]
    return torch.cat([torch.stack(cues, -1), bumps(pitch, 30, 96, 8)], -1)


def _neighbour_cues(takes: _Takes) -> Tensor:
    """A press among those around it: which hand could reach it, and whether it is part of an ornament."""
    presses, width = takes.presses, 2 * _NEIGHBOURS + 1

    def around(values: Tensor) -> Tensor:
        return pad(values, (_NEIGHBOURS, _NEIGHBOURS)).unfold(1, width, 1)

    real, strikes = around(takes.real), around(presses.strike) - presses.strike[..., None]
    step, lag_s = around(takes.pitch) - takes.pitch[..., None], around(presses.onset_s) - presses.onset_s[..., None]
    cues = []
    for side in (real & (strikes < 0), real & (strikes > 0)):
        for reach in (0, 2, 7):
            cues.append(lag_s.abs().where(side & (step.abs() <= reach), 3).amin(-1).clamp(0.02, 3).log() + 1)
        nearest = (step.abs() + 3 * strikes.abs()).where(side, torch.inf).argmin(-1, keepdim=True)
        cues.append((step * side).gather(-1, nearest)[..., 0].clamp(-14, 14) / 5)
    down = real & (strikes <= 0) & (around(presses.release_s) > presses.onset_s[..., None] + 0.02)
    for side in (down & (step < 0), down & (step > 0)):
        cues += [
            side.sum(-1) / 2,
            step.abs().where(side, 24).amin(-1).clamp_max(24) / 8,
            (step * side).abs().amax(-1) / 16,
        ]
    cues.append((real & (step < 0)).sum(-1) / real.sum(-1).clamp_min(1) * 3 - 1.5)
    return torch.stack([cue.to(step.dtype) for cue in cues], -1)


def _degrees(takes: _Takes) -> Tensor:
    """Each press's pitch class above the tonic of the passage's key signature."""
    profile = takes.chroma.new_tensor(_MAJOR)
    turn = torch.arange(12, device=profile.device)
    fits = takes.mean_near(takes.chroma, 32) @ profile[(turn[:, None] - turn) % 12]
    # Rounding keeps a tie from falling one way alone and another way in a batch.
    tonic = takes.spread(fits.round(decimals=3).argmax(-1))
    return one_hot((takes.presses.pitch - tonic) % 12, 12).to(profile.dtype)


def _timing_cues(takes: _Takes) -> Tensor:
    before, after = takes.before_s.log(), takes.after_s.log()
    usual = takes.mean_near(after[..., None], 8)[..., 0]
    # A lifted pedal stops strings whose keys are already up, and it is lifted where the harmony changes.
    pedalled = (takes.real & (takes.rung_s > takes.held_s + 0.03)).to(after.dtype)
    stopped_at = (takes.strikes_before(takes.presses.sounding_s + 0.04) - 1).clamp_min(0)
    stopped = torch.zeros_like(after).scatter_add_(1, stopped_at, pedalled)
    silence = takes.time_s - pad(takes.pool(takes.presses.release_s, "amax").cummax(1).values, (1, -1))
    first = torch.zeros_like(after)
    first[:, 0] = 2
    plain = [before + 1.5, after + 1.5, before - usual, after - usual, takes.size.clamp_min(1).log(), stopped.log1p()]
    plain += [
        takes.pool(pedalled, "amax"),
        (4 * silence).tanh(),
        first,
        takes.pool(takes.held_s, "amax").clamp_min(0.01).log(),
    ]
    scales = [bumps(gap, math.log(0.03), math.log(3), 10) for gap in (before, after)]
    return 2 * torch.cat([torch.stack(plain, -1) / 2, *scales, bumps((after - before) / math.log(2), -3, 3, 13)], -1)


def _harmony_cues(takes: _Takes) -> Tensor:
    """How the harmony changes at each strike, and whether its bass is the lowest, at several scales."""
    cues = []
    for reach in (1, 2, 4, 8, 16):
        sums = avg_pool1d(pad(takes.chroma.mT, (reach, reach - 1)), reach, 1).mT
        cues.append(2 - 3 * (normalize(sums[:, :-reach], dim=-1) * normalize(sums[:, reach:], dim=-1)).sum(-1))
    low = pad(takes.low.where(takes.struck, 128), (8, 8), value=128).unfold(1, 17, 1)
    for window in (low[..., 6:8], low[..., 9:11], low[..., :8], low[..., 9:]):
        cues.append(((window.amin(-1) - takes.low) / 6).tanh())
    return torch.stack(cues, -1)


def _repetition_cues(takes: _Takes) -> Tensor:
    """After how many strikes, and after how many seconds, the figures and accents of the passage come again."""

    def alike(values: Tensor, tolerance: float) -> Tensor:
        return (1 - (values[..., None] - _earlier(values, _LAGS)).abs() / tolerance).clamp_min(0)

    def move(values: Tensor) -> Tensor:
        return values.diff(dim=1, prepend=values[:, :1]).clamp(-5, 5)

    known = _earlier(takes.struck, _LAGS).to(takes.time_s.dtype)
    figure = (alike(move(takes.high), 4) + alike(move(takes.low), 4)) / 2
    rhythm = alike(takes.after_s.log(), 0.6) * alike(takes.size, 2.5)
    accents = torch.stack([takes.loudness / 10, -takes.low / 8, takes.chroma.sum(-1).clamp_min(0.1).log() * 2], -1)
    accent = ((accents - takes.mean_near(accents, 4)).sum(-1) / 2).tanh()
    stress = accent[..., None] * _earlier(accent, _LAGS)
    lags = torch.tensor(_FIGURE_LAGS, device=accent.device) - 1
    by_count = [takes.mean_near(part[..., lags], 6, known[..., lags]) for part in (figure, stress)]
    by_count = [3 * (part - part.mean(-1, keepdim=True)) for part in by_count]

    lag_s = (takes.time_s[..., None] - _earlier(takes.time_s, _LAGS)).clamp_min(0.01)
    place = ((lag_s / _SHORTEST_PERIOD_S).log2() * _BINS_PER_OCTAVE + 1).clamp(0, _PERIOD_BINS + 1)
    below, share = place.long(), place.frac()

    def by_period(values: Tensor) -> Tensor:
        bins = values.new_zeros(*values.shape[:2], _PERIOD_BINS + 3)
        bins.scatter_add_(2, below, values * known * (1 - share)).scatter_add_(2, below + 1, values * known * share)
        return takes.mean_near(bins[..., 1:-2], 24)

    pairs, likeness = by_period(known), figure * rhythm
    usual = takes.mean_near((likeness * known).sum(-1, keepdim=True), 24, None)
    usual = usual / (takes.mean_near(known.sum(-1, keepdim=True), 24) + 1e-3)
    by_time = [5 * by_period(likeness - usual) / (pairs + 0.15), 4 * by_period(stress) / (pairs + 0.15)]
    own = [3 * likeness[..., lags[:8]] - 1]
    return torch.cat([*by_count, *by_time, *own], -1)
