"""Self-similarity features at candidate bar lengths, from a first estimate of a take's note values.

Music tends to repeat its figures and change its harmony once a bar. So for each candidate period, each onset is
compared with its *siblings*, the onsets a whole number of periods away. The periods are the take's commonest note
value times powers of 2 and 3, so an estimate whose values are all doubled gives the same features.

Shapes: B takes, N key presses, T onsets, P periods. Scales and clamps without a name only bring a feature to about
unit size; the shipped `BarNetwork` was trained with them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot, pad

from mtlm.inference.ragged import inside, pooled
from mtlm.networks.hands.cues import HandCues, Presses, bumps

THREES = 4
TWOS = 6
MULTIPLES = tuple(3.0 ** (three - 1) * 2**two for three in range(THREES) for two in range(TWOS))
"""The P periods as multiples of the commonest value: a flattened lattice [THREES, TWOS] of 3^(-1..2) * 2^(0..5)."""
VALUE_CUES = 22
PERIOD_CUES = 32
SIBLINGS = (-4, -3, -2, -1, 1, 2, 3, 4)
"""The distances from an onset to its siblings, in periods."""

_ADJACENT = slice(len(SIBLINGS) // 2 - 1, len(SIBLINGS) // 2 + 1)
"""The two of `SIBLINGS` that lie one period before and one after."""
_UNITS = (10, 15, 20, 30, 40, 45, 60, 80, 90, 120, 180, 240, 360, 480)
"""The note values, in ticks, that can be a take's commonest."""
_SHORTEST_HOLD_S = 0.1
_LONGEST_HOLD_S = 1.5
"""The time for which a key is down is clamped to this range."""
_PERIOD_RANGE_S = (0.15, 10)
"""The shortest and the longest period that the features tell apart."""
_WIDEST_STEP = 7
"""Semitones. Wider melodic steps count as this."""


class Periods(NamedTuple):
    """B takes of up to T onsets, each under P periods."""

    ticks: Tensor
    """[B, P]: each period in ticks."""
    seconds: Tensor
    """[B, P]: each period in seconds, at the take's median tempo."""
    values: Tensor
    """[B, T, VALUE_CUES]: features of each onset's note value and local tempo."""
    cues: Tensor
    """[B, P, T, PERIOD_CUES]: features of each onset under each period."""
    siblings: Tensor
    """[B, P, T, SIBLINGS]: the index of each sibling, and T where no onset falls there."""
    reach: Tensor
    """[B, P, T]: how many of the siblings' positions lie within the take."""
    onset: Tensor
    """[B, N]: each press's onset, and T for none."""
    counts: Tensor
    """[B]: the onsets of each take."""


class _Chords(NamedTuple):
    """The presses of each onset, pooled. Each field is [B, T] unless it says otherwise."""

    low: Tensor
    high: Tensor
    """The lowest and the highest MIDI pitch."""
    time_s: Tensor
    size: Tensor
    """The number of presses."""
    longest_hold_s: Tensor
    chroma: Tensor
    """[B, T, 12]: pitch classes, each press weighted by the square root of the time for which it is held."""


def find_periods(presses: Presses, cues: HandCues, onset: Tensor, ticks: Tensor, counts: Tensor) -> Periods:
    """The candidate bar lengths of B takes, and the features of each onset under each of them.

    Args:
        presses: [B, N], padded.
        cues: of the same takes. Only their counts of presses and their dtype are used.
        onset: [B, N], the index of each press's onset, or -1 for none.
        ticks: [B, T], the estimated score position of each onset, in rising order.
        counts: [B], the onsets of each take.
    """
    steps = ticks.shape[1]
    like = cues.time_s
    ticks = ticks.to(like.dtype)
    is_onset = inside(counts, steps)  # [B, T]
    has_onset = (onset >= 0) & inside(cues.note_counts, onset.shape[1])  # [B, N]
    onset = onset.where(has_onset, steps)
    chords = _pool_chords(presses, onset, steps, like.dtype)

    # An onset's value is the ticks to the next one. One that has no value, as the last, is given four units.
    has_value = pad(is_onset[:, 1:], (0, 1)) & (_to_next(ticks) > 0)  # [B, T]
    value = _to_next(ticks).where(has_value, 1).clamp_min(0.01)
    unit = _commonest_value(value, has_value)  # [B, 1]
    value = value.where(has_value, 4 * unit)
    log_value = (value / unit).log2()

    # The pace is log(seconds / tick), and the stretch is its departure from the take's median.
    played_s = _to_next(chords.time_s).where(has_value, 1).clamp_min(0.01)
    pace = (played_s / value).log()  # [B, T]
    median_pace = pace.where(has_value, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num()  # [B, 1]
    stretch = (pace - median_pace).where(has_value, 0).clamp(-1, 1)
    value_cues = _value_cues(log_value, stretch)

    period = unit * like.new_tensor(MULTIPLES)  # [B, P]
    period_s = period * median_pace.exp()
    following, found, reach = _find_siblings(ticks, counts, period)
    siblings = following.where(found, steps)  # [B, P, T, SIBLINGS]

    # The share of the period that the onset's value takes, and that its longest press takes.
    value_share = value[:, None] / period[..., None]  # [B, P, T]
    held_share = chords.longest_hold_s.clamp_min(_SHORTEST_HOLD_S)[:, None] / period_s[..., None]
    log_shares = torch.stack([value_share, held_share], -1).log().clamp(-4, 1) / 3

    shortest_s, longest_s = _PERIOD_RANGE_S
    length_code = bumps(period_s.log(), math.log(shortest_s), math.log(longest_s), 7)  # [B, P, 7]
    parts = [  # each [B, P, T, the number beside it]
        _similarity_cues(chords, log_value, has_value, siblings[..., _ADJACENT], found[..., _ADJACENT]),  # 16
        _harmony_cues(chords.chroma, following[..., _ADJACENT]),  # 7
        log_shares,  # 2
        length_code[:, :, None].expand(-1, -1, steps, -1),  # 7
    ]
    period_cues = 2 * torch.cat(parts, -1)
    return Periods(period, period_s, value_cues, period_cues, siblings, reach, onset, counts)


def _pool_chords(presses: Presses, onset: Tensor, steps: int, dtype: torch.dtype) -> _Chords:
    """Pool `presses` [B, N] by their `onset` [B, N] into T = `steps` chords."""
    pitch = presses.pitch.to(dtype)
    held_s = (presses.release_s - presses.onset_s).clamp(_SHORTEST_HOLD_S, _LONGEST_HOLD_S)
    chroma = one_hot(presses.pitch % 12, 12) * held_s.sqrt()[..., None]  # [B, N, 12]
    return _Chords(
        low=pooled(pitch, onset, steps, "amin"),
        high=pooled(pitch, onset, steps, "amax"),
        time_s=pooled(presses.onset_s, onset, steps, "mean"),
        size=pooled(torch.ones_like(pitch), onset, steps, "sum"),
        longest_hold_s=pooled(held_s, onset, steps, "amax"),
        chroma=pooled(chroma, onset, steps, "sum"),
    )


def _commonest_value(value: Tensor, has_value: Tensor) -> Tensor:
    """[B, 1]: the one of `_UNITS` that is most often among `value` [B, T]."""
    units = value.new_tensor(_UNITS)
    matches = (value[..., None] == units) & has_value[..., None]  # [B, T, units]
    commonest = matches.sum(1).argmax(-1)
    return units[commonest][:, None]


def _value_cues(log_value: Tensor, stretch: Tensor) -> Tensor:
    """[B, T, VALUE_CUES]: `log_value` and `stretch` [B, T] of each onset and of the one before."""
    previous_value = pad(log_value, (1, -1))
    previous_stretch = pad(stretch, (1, -1))
    plain = torch.stack([log_value, previous_value, 3 * stretch, 3 * previous_stretch], -1)

    # Each value again as a soft one-hot code, from half a unit to eight units.
    codes = [2 * bumps(part, -1, 3, 9) for part in (log_value, previous_value)]
    return torch.cat([plain, *codes], -1)


def _find_siblings(ticks: Tensor, counts: Tensor, period: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Look for an onset, to within half a tick, at each position `ticks` [B, T] + `SIBLINGS` * `period` [B, P].

    Returns:
        following: [B, P, T, SIBLINGS], the index of the first onset at or after the position.
        found: [B, P, T, SIBLINGS], whether that onset is at the position.
        reach: [B, P, T], how many of the positions lie within the take.
    """
    distance = period[..., None, None] * ticks.new_tensor(SIBLINGS)  # [B, P, 1, SIBLINGS]
    position = ticks[:, None, :, None] + distance

    sorted_ticks = ticks.where(inside(counts, ticks.shape[1]), torch.inf)
    following = torch.searchsorted(sorted_ticks, (position - 0.5).flatten(1)).view(position.shape)
    sorted_ticks = pad(sorted_ticks, (0, 1), value=torch.inf)  # The search may return T.
    found = _at(sorted_ticks[..., None], following)[..., 0] < position + 0.5

    start = ticks[:, :1, None, None]
    end = ticks.gather(1, (counts - 1)[:, None])[..., None, None]
    within = (position > start - 0.5) & (position < end + 0.5)
    return following, found, within.sum(-1)


def _similarity_cues(chords: _Chords, log_value: Tensor, has_value: Tensor, siblings: Tensor, found: Tensor) -> Tensor:
    """[B, P, T, 2 * 8]: how like its two adjacent `siblings` [B, P, T, 2] each onset is; 0 where none is `found`."""
    bass_step = _to_next(chords.low).where(has_value, 0).clamp(-_WIDEST_STEP, _WIDEST_STEP) / 3
    top_step = _to_next(chords.high).where(has_value, 0).clamp(-_WIDEST_STEP, _WIDEST_STEP) / 3
    traits = torch.stack([chords.low, chords.high, bass_step, top_step, 3 * log_value, chords.size / 2], -1)

    # max(0, 1 - |difference|) for each trait. The row of padding stands for a missing sibling.
    their_traits = _at(pad(traits, (0, 0, 0, 1)), siblings)  # [B, P, T, 2, 6]
    difference = their_traits - traits[:, None, :, None]
    agreement = (1 - difference.abs()).clamp_min(0)

    chroma = normalize(chords.chroma, dim=-1)
    their_chroma = _at(pad(chroma, (0, 0, 0, 1)), siblings)  # [B, P, T, 2, 12]
    cosine = (their_chroma * chroma[:, None, :, None]).sum(-1, keepdim=True)

    similarity = torch.cat([agreement, cosine], -1) * found[..., None]
    return torch.cat([similarity, found[..., None]], -1).flatten(-2)


def _harmony_cues(chroma: Tensor, edges: Tensor) -> Tensor:
    """[B, P, T, 7]: the harmony in the period before each onset, and in the period that starts with it.

    Args:
        chroma: [B, T, 12].
        edges: [B, P, T, 2], the index of the first onset of the one window, and of the first after the other.
    """
    cumulative = pad(chroma.cumsum(1), (0, 0, 1, 0))  # [B, T + 1, 12]
    totals = (_at(cumulative, edges) - cumulative[:, None, :-1, None]).abs()  # [B, P, T, 2, 12]
    windows = normalize(totals, dim=-1, eps=1e-3)
    own = normalize(chroma, dim=-1)[:, None, :, None]

    cosine_between = (windows[..., 0, :] * windows[..., 1, :]).sum(-1, keepdim=True)  # low where the chord changes
    cosine_with_onset = (windows * own).sum(-1)
    flatness = windows.sum(-1) / 2 - 0.5  # 0 for a single pitch class
    density = totals.sum(-1).log1p() / 2
    return torch.cat([cosine_between, cosine_with_onset, flatness, density], -1)


def _to_next(values: Tensor) -> Tensor:
    """[B, T]: `values[t + 1] - values[t]`, and 0 at the end."""
    return pad(values.diff(), (0, 1))


def _at(values: Tensor, index: Tensor) -> Tensor:
    """[B, ..., C]: the rows of `values` [B, T, C] at `index` [B, ...]."""
    first_row = values.shape[1] * torch.arange(len(values), device=values.device)[:, None]
    rows = index.flatten(1) + first_row
    return values.flatten(0, 1).index_select(0, rows.flatten()).view(*index.shape, -1)
