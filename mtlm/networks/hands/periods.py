"""What comes again in a take whose note values are read: its figures and harmonies, compared a period apart.

The periods are the take's commonest value times powers of 2 and 3, so the unit of the reading does not matter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot, pad

from mtlm.inference.ragged import inside, pooled
from mtlm.networks.hands.cues import HandCues, Presses, bumps

THREES, TWOS = 4, 6
MULTIPLES = tuple(3.0 ** (three - 1) * 2**two for three in range(THREES) for two in range(TWOS))
"""Of the commonest value: the P periods, as a lattice [THREES, TWOS]."""
VALUE_CUES, PERIOD_CUES = 22, 32
SIBLINGS = (-4, -3, -2, -1, 1, 2, 3, 4)
"""The whole periods away at which an onset has siblings."""

_UNITS = (10, 15, 20, 30, 40, 45, 60, 80, 90, 120, 180, 240, 360, 480)


class Periods(NamedTuple):
    """B takes of up to T onsets, each under P periods."""

    ticks: Tensor
    """[B, P]: each period."""
    seconds: Tensor
    """[B, P]: how long it usually takes."""
    values: Tensor
    """[B, T, VALUE_CUES]: each onset's value, and how it was stretched."""
    cues: Tensor
    """[B, P, T, PERIOD_CUES]"""
    siblings: Tensor
    """[B, P, T, SIBLINGS]: their indices, and T where no onset falls there."""
    reach: Tensor
    """[B, P, T]: how many siblings lie within the take."""
    onset: Tensor
    """[B, N]: each press's onset, and T for none."""
    counts: Tensor
    """[B]: the onsets of each take."""


def find_periods(presses: Presses, cues: HandCues, onset: Tensor, ticks: Tensor, counts: Tensor) -> Periods:
    """The periods of takes whose presses belong to `onset` [B, N] (or -1), which lie at the rising `ticks` [B, T]."""
    steps, like = ticks.shape[1], cues.time_s
    real, onset = inside(counts, steps), onset.where((onset >= 0) & inside(cues.note_counts, onset.shape[1]), steps)
    ticks, last = ticks.to(like.dtype), (counts - 1)[:, None]
    pitch, held_s = presses.pitch.to(like.dtype), (presses.release_s - presses.onset_s).clamp(0.1, 1.5)
    low, high, time_s, size, longest_s = (
        pooled(values, onset, steps, how)
        for values, how in zip(
            (pitch, pitch, presses.onset_s, torch.ones_like(pitch), held_s),
            ("amin", "amax", "mean", "sum", "amax"),
            strict=True,
        )
    )
    chroma = pooled(one_hot(presses.pitch % 12, 12) * held_s.sqrt()[..., None], onset, steps, "sum")
    moving = pad(real[:, 1:], (0, 1)) & (pad(ticks.diff(), (0, 1)) > 0)
    value, played_s = (pad(part.diff(), (0, 1)).where(moving, 1).clamp_min(0.01) for part in (ticks, time_s))
    units = like.new_tensor(_UNITS)
    unit = units[((value[..., None] == units) & moving[..., None]).sum(1).argmax(-1)][:, None]
    value, pace = value.where(moving, 4 * unit), (played_s / value).log()
    usual = pace.where(moving, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num()
    pace, octaves = (pace - usual).where(moving, 0).clamp(-1, 1), (value / unit).log2()
    before = [pad(part, (1, -1)) for part in (octaves, pace)]
    values = torch.stack([octaves, before[0], 3 * pace, 3 * before[1]], -1)
    values = torch.cat([values, *(2 * bumps(part, -1, 3, 9) for part in (octaves, before[0]))], -1)

    period = unit * like.new_tensor(MULTIPLES)
    seconds, searchable = period * usual.exp(), ticks.where(real, torch.inf)
    wanted = ticks[:, None, :, None] + period[..., None, None] * like.new_tensor(SIBLINGS)
    first = torch.searchsorted(searchable, (wanted - 0.5).flatten(1)).view(wanted.shape)
    found = _at(pad(searchable, (0, 1), value=torch.inf)[..., None], first)[..., 0] < wanted + 0.5
    within = (wanted > ticks[:, :1, None, None] - 0.5) & (wanted < ticks.gather(1, last)[..., None, None] + 0.5)
    siblings, near = first.where(found, steps), slice(len(SIBLINGS) // 2 - 1, len(SIBLINGS) // 2 + 1)

    moves = [pad(part.diff(), (0, 1)).where(moving, 0).clamp(-7, 7) / 3 for part in (low, high)]
    traits, classes = torch.stack([low, high, *moves, 3 * octaves, size / 2], -1), normalize(chroma, dim=-1)
    alike = (1 - (_at(pad(traits, (0, 0, 0, 1)), siblings[..., near]) - traits[:, None, :, None]).abs()).clamp_min(0)
    shared = (_at(pad(classes, (0, 0, 0, 1)), siblings[..., near]) * classes[:, None, :, None]).sum(-1, keepdim=True)
    pairs = torch.cat([torch.cat([alike, shared], -1) * found[..., near, None], found[..., near, None]], -1)

    sums = pad(chroma.cumsum(1), (0, 0, 1, 0))
    spans = (_at(sums, first[..., near]) - sums[:, None, :-1, None]).abs()
    windows = normalize(spans, dim=-1, eps=1e-3)
    harmony = [
        (windows[..., 0, :] * windows[..., 1, :]).sum(-1, keepdim=True),
        (windows * classes[:, None, :, None]).sum(-1),
        windows.sum(-1) / 2 - 0.5,
        spans.sum(-1).log1p() / 2,
    ]
    fills = (value[:, None] / period[..., None], longest_s.clamp_min(0.1)[:, None] / seconds[..., None])
    scale = bumps(seconds.log(), math.log(0.15), math.log(10), 7)[:, :, None].expand(-1, -1, steps, -1)
    parts = [pairs.flatten(-2), *harmony, torch.stack(fills, -1).log().clamp(-4, 1) / 3, scale]
    return Periods(period, seconds, values, 2 * torch.cat(parts, -1), siblings, within.sum(-1), onset, counts)


def _at(values: Tensor, index: Tensor) -> Tensor:
    """[B, ..., C]: the rows of `values` [B, T, C] at `index` [B, ...]."""
    rows = index.flatten(1) + values.shape[1] * torch.arange(len(values), device=values.device)[:, None]
    return values.flatten(0, 1).index_select(0, rows.flatten()).view(*index.shape, -1)
