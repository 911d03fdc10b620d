"""Input features ("cues") of a piano performance, for each key press and for each strike.

A *strike* is a run of key presses so close in time that they are surely one chord. A press's features describe its
pitch, loudness and length against its neighbours'. A strike's describe timing, change of harmony and repetition.

Shapes: B performances (takes), N key presses, T strikes. The constants were set by hand, and the shipped networks were
trained with them. Offsets, scales and clamps without a name only bring a feature to about unit size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize, one_hot, pad

from mtlm.inference.ragged import inside, pooled

NOTE_CUES = 50
STRIKE_CUES = 160

_STRIKE_GAP_S = 0.022
"""A longer gap between two presses starts a new strike."""
_DURATION_RANGE_S = (0.01, 8)
"""Durations and gaps are clamped to this range before their logarithm is taken."""
_EDGE_GAP_S = 2.0
"""Stands for the gap before the first strike and after the last."""
_NEIGHBOURS = 12
"""Presses on each side that a press is compared with."""
_LAGS = 48
"""Earlier strikes that a strike is compared with, which is two bars of 16ths or more."""
_FIGURE_LAGS = (2, 3, 4, 6, 8, 9, 12, 16, 18, 24)
"""The usual lengths of a repeated figure, in strikes."""
_PERIOD_BINS = 40
_SHORTEST_PERIOD_S = 0.2
_BINS_PER_OCTAVE = 8
"""The logarithmic grid of lags in seconds, on which repetition is measured."""
_PERIOD_REACH = 24
"""Strikes on each side over which the repetition at a lag in seconds is averaged."""
_KEY_REACH = 32
"""Strikes on each side from which the local key signature is estimated."""
_MAJOR = (1.0, -1.0, 0.6, -0.8, 0.8, 0.5, -0.8, 1.0, -0.3, 0.8, -0.8, 0.6)
"""How well each pitch class fits a key signature, from its major tonic."""


class Presses(NamedTuple):
    """Key presses [..., N] in order of strike and then of pitch. Times are seconds from the first."""

    onset_s: Tensor
    release_s: Tensor
    """When the key comes up."""
    sounding_s: Tensor
    """When the sound ends, which the pedal can delay."""
    pitch: Tensor
    velocity: Tensor
    """Both on MIDI's scales."""
    strike: Tensor
    """The index of each one's strike."""


def in_strikes(times_s: Tensor, pitch: Tensor, velocity: Tensor) -> tuple[Presses, Tensor]:
    """Group one take's presses into strikes. Returns them sorted, and the index [N] that each had before.

    Args:
        times_s: [3, N], the three times of `Presses`.
        pitch: [N].
        velocity: [N].
    """
    sorted_onset_s, by_time = times_s[0].sort(stable=True)
    starts_strike = pad(sorted_onset_s.diff() > _STRIKE_GAP_S, (1, 0))
    strike = starts_strike.cumsum(0)

    strike_then_pitch = 128 * strike + pitch[by_time]
    order = by_time[strike_then_pitch.argsort(stable=True)]
    onset_s, release_s, sounding_s = (times_s[:, order] - sorted_onset_s[0]).float()
    return Presses(onset_s, release_s, sounding_s, pitch[order], velocity[order].float(), strike), order


class HandCues(NamedTuple):
    """The networks' input for B takes of up to N presses and T strikes."""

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
    """[B]: the presses, and the strikes, of each take."""


def find_cues(presses: Presses, counts: Tensor, steps: int) -> HandCues:
    """The features of padded `presses` [B, N], of which each take has `counts` [B], in at most T = `steps` strikes."""
    is_press = inside(counts, presses.pitch.shape[1])  # [B, N]
    strike = presses.strike.where(is_press, steps)
    strike_counts = presses.strike.where(is_press, 0).amax(1) + 1
    takes = _Takes(presses, is_press, strike, inside(strike_counts, steps))

    notes = torch.cat([_press_cues(takes), _neighbour_cues(takes), _scale_degrees(takes)], -1)
    notes = notes.where(is_press[..., None], 0)
    strikes = torch.cat([_timing_cues(takes), _harmony_cues(takes), _repetition_cues(takes)], -1)
    strikes = strikes.where(takes.is_strike[..., None], 0)

    is_lowest = takes.pitch == takes.spread(takes.low)
    is_highest = takes.pitch == takes.spread(takes.high)
    ends = torch.stack([is_lowest, is_highest], -1).to(notes.dtype)
    return HandCues(notes, strikes, strike, ends, takes.time_s, counts, strike_counts)


class _Takes:
    """The presses, and the statistics of presses and of strikes that several features need."""

    def __init__(self, presses: Presses, is_press: Tensor, strike: Tensor, is_strike: Tensor) -> None:
        self.is_strike = is_strike  # [B, T], False in the padding

        # Of each press: [B, N].
        self.presses = presses
        self.is_press = is_press
        self.strike = strike
        self.pitch = presses.pitch.to(presses.onset_s.dtype)
        self.held_s = (presses.release_s - presses.onset_s).clamp(*_DURATION_RANGE_S)
        self.sounded_s = (presses.sounding_s - presses.onset_s).clamp(*_DURATION_RANGE_S)

        # Of each strike: [B, T].
        self.size = self.pool(torch.ones_like(self.pitch), "sum")
        self.low = self.pool(self.pitch, "amin")
        self.high = self.pool(self.pitch, "amax")
        self.loudness = self.pool(presses.velocity, "amax")
        self.time_s = self.pool(presses.onset_s, "mean")
        self.sorted_time_s = self.time_s.where(is_strike, torch.inf)
        gaps_s = self.time_s.diff(dim=1).where(is_strike[:, 1:], _EDGE_GAP_S).clamp(*_DURATION_RANGE_S)
        self.gap_before_s = pad(gaps_s, (1, 0), value=_EDGE_GAP_S)
        self.gap_after_s = pad(gaps_s, (0, 1), value=_EDGE_GAP_S)

        # A press adds the square root of its duration to its pitch class.
        classes = one_hot(presses.pitch % 12, 12).to(self.pitch.dtype)
        weight = self.held_s.clamp(0.1, 1).sqrt()
        self.chroma = self.pool(classes * weight[..., None], "sum")  # [B, T, 12]

    def pool(self, values: Tensor, how: str) -> Tensor:
        """[B, T, ...]: `values` [B, N, ...], reduced over the presses of each strike."""
        return pooled(values, self.strike, self.is_strike.shape[1], how)

    def spread(self, values: Tensor) -> Tensor:
        """[B, N]: for each press, its strike's entry of `values` [B, T]."""
        return pad(values, (0, 1)).gather(1, self.strike)

    def local_mean(self, values: Tensor, reach: int, weights: Tensor | None = None) -> Tensor:
        """[B, T, C]: the weighted mean of `values` [B, T, C] over `reach` strikes on each side."""
        weights = self.is_strike[..., None].to(values.dtype) * (1 if weights is None else weights)
        window = 2 * reach + 1
        total = avg_pool1d((values * weights).mT, window, 1, reach).mT
        total_weight = avg_pool1d(weights.mT, window, 1, reach).mT
        return total / (total_weight + 1e-6)

    def strikes_before(self, time_s: Tensor) -> Tensor:
        """[B, N]: how many strikes come before each of `time_s` [B, N]."""
        return torch.searchsorted(self.sorted_time_s, time_s.contiguous())


def bumps(values: Tensor, low: float, high: float, count: int) -> Tensor:
    """[..., count]: a soft one-hot code of `values` [...], by triangles evenly spaced from `low` to `high`."""
    place = (values.clamp(low, high) - low) / (high - low) * (count - 1)
    centres = torch.arange(count, device=values.device)
    return (1 - (place[..., None] - centres).abs()).clamp_min(0)


def _press_cues(takes: _Takes) -> Tensor:
    """[B, N, 23]: a press by itself, and against its strike and the passage around it."""
    presses = takes.presses
    pitch = takes.pitch
    spread = takes.spread

    # The bass, the top and the velocity, averaged over 2 and over 12 strikes on each side.
    profile = torch.stack([takes.low, takes.high, takes.pool(presses.velocity, "mean")], -1)  # [B, T, 3]
    near_low, near_high, near_velocity = map(spread, takes.local_mean(profile, 2).unbind(-1))
    far_low, far_high, far_velocity = map(spread, takes.local_mean(profile, 12).unbind(-1))
    reference_pitches = (spread(takes.low), spread(takes.high), near_low, near_high, far_low, far_high)

    # The strikes that begin while the key is down, and while the string sounds. An overlap of 30 ms is only legato.
    held_over = takes.strikes_before(presses.release_s - 0.03) - presses.strike
    sounded_over = takes.strikes_before(presses.sounding_s - 0.03) - presses.strike

    cues = [
        (pitch - 64) / 12,
        *((pitch - other) / 10 for other in reference_pitches),
        *((presses.velocity - other) / 8 for other in (near_velocity, far_velocity)),
        (presses.onset_s - spread(takes.time_s)) / 0.015,  # asynchrony
        takes.held_s.log() + 1.5,
        (takes.sounded_s / takes.held_s).log(),  # pedal
        (takes.held_s / spread(takes.gap_after_s).clamp_min(0.01)).log(),  # articulation
        *(count.clamp(1, 32).to(pitch.dtype).log() for count in (held_over, sounded_over)),
    ]
    register = bumps(pitch, 30, 96, 8)
    return torch.cat([torch.stack(cues, -1), register], -1)


def _neighbour_cues(takes: _Takes) -> Tensor:
    """[B, N, 15]: a press among the W around it, which tells its hand and whether it is part of an ornament."""
    presses = takes.presses

    def around(values: Tensor) -> Tensor:
        """[B, N, W] from [B, N]."""
        return pad(values, (_NEIGHBOURS, _NEIGHBOURS)).unfold(1, 2 * _NEIGHBOURS + 1, 1)

    # Each neighbour less the press itself: [B, N, W].
    exists = around(takes.is_press)
    strike_lag = around(presses.strike) - presses.strike[..., None]
    interval = around(takes.pitch) - takes.pitch[..., None]
    lag_s = around(presses.onset_s) - presses.onset_s[..., None]

    # Among the earlier strikes, and then the later: the time to the nearest press within 0, 2 and 7 semitones,
    # and the interval to the likeliest press of the same voice, where one strike counts as three semitones.
    cues = []
    for side in (exists & (strike_lag < 0), exists & (strike_lag > 0)):
        for semitones in (0, 2, 7):
            nearest_s = lag_s.abs().where(side & (interval.abs() <= semitones), 3).amin(-1)
            cues.append(nearest_s.clamp(0.02, 3).log() + 1)
        distance = (interval.abs() + 3 * strike_lag.abs()).where(side, torch.inf)
        nearest = distance.argmin(-1, keepdim=True)
        melodic_step = (interval * side).gather(-1, nearest)[..., 0]
        cues.append(melodic_step.clamp(-14, 14) / 5)

    # Among the keys that are down below the press, and then above: their number, the nearest and the furthest.
    is_down = exists & (strike_lag <= 0) & (around(presses.release_s) > presses.onset_s[..., None] + 0.02)
    for side in (is_down & (interval < 0), is_down & (interval > 0)):
        narrowest = interval.abs().where(side, 24).amin(-1).clamp_max(24)
        widest = (interval * side).abs().amax(-1)
        cues += [side.sum(-1) / 2, narrowest / 8, widest / 16]

    share_below = (exists & (interval < 0)).sum(-1) / exists.sum(-1).clamp_min(1)
    cues.append(share_below * 3 - 1.5)
    return torch.stack([cue.to(interval.dtype) for cue in cues], -1)


def _scale_degrees(takes: _Takes) -> Tensor:
    """[B, N, 12]: one-hot, each press's pitch class above the major tonic of the local key signature."""
    profile = takes.chroma.new_tensor(_MAJOR)
    classes = torch.arange(12, device=profile.device)
    key_profiles = profile[(classes[:, None] - classes) % 12]  # [pitch class, tonic]
    fits = takes.local_mean(takes.chroma, _KEY_REACH) @ key_profiles  # [B, T, tonic]

    # Rounding keeps a tie from falling one way alone and another way in a batch.
    tonic = takes.spread(fits.round(decimals=3).argmax(-1))
    return one_hot((takes.presses.pitch - tonic) % 12, 12).to(profile.dtype)


def _timing_cues(takes: _Takes) -> Tensor:
    """[B, T, 43]: the gaps on both sides of a strike, its size, the pedal and the silence before it."""
    log_before = takes.gap_before_s.log()
    log_after = takes.gap_after_s.log()
    log_usual = takes.local_mean(log_after[..., None], 8)[..., 0]

    # A lifted pedal stops strings whose keys are already up, and it is lifted where the harmony changes.
    is_pedalled = (takes.is_press & (takes.sounded_s > takes.held_s + 0.03)).to(log_after.dtype)  # [B, N]
    stopped_at = (takes.strikes_before(takes.presses.sounding_s + 0.04) - 1).clamp_min(0)  # [B, N]
    strings_stopped = torch.zeros_like(log_after).scatter_add_(1, stopped_at, is_pedalled)

    last_release_s = takes.pool(takes.presses.release_s, "amax").cummax(1).values
    silence_s = takes.time_s - pad(last_release_s, (1, -1))  # negative while an earlier key is down
    is_first = torch.zeros_like(log_after)
    is_first[:, 0] = 2

    plain = [
        log_before + 1.5,
        log_after + 1.5,
        log_before - log_usual,
        log_after - log_usual,
        takes.size.clamp_min(1).log(),
        strings_stopped.log1p(),
        takes.pool(is_pedalled, "amax"),
        (4 * silence_s).tanh(),
        is_first,
        takes.pool(takes.held_s, "amax").clamp_min(0.01).log(),
    ]
    # The gaps again as soft one-hot codes: each from 30 ms to 3 s, and their ratio from 1/8 to 8.
    gap_codes = [bumps(log_gap, math.log(0.03), math.log(3), 10) for log_gap in (log_before, log_after)]
    ratio_code = bumps((log_after - log_before) / math.log(2), -3, 3, 13)
    return 2 * torch.cat([torch.stack(plain, -1) / 2, *gap_codes, ratio_code], -1)


def _harmony_cues(takes: _Takes) -> Tensor:
    """[B, T, 9]: how the harmony changes at each strike, and whether its bass is the lowest, at several scales."""
    # The cosine between the chroma of the `reach` strikes before, and of as many from this one on.
    cues = []
    for reach in (1, 2, 4, 8, 16):
        means = avg_pool1d(pad(takes.chroma.mT, (reach, reach - 1)), reach, 1).mT  # [B, T + reach, 12]
        before = normalize(means[:, :-reach], dim=-1)
        after = normalize(means[:, reach:], dim=-1)
        cues.append(2 - 3 * (before * after).sum(-1))

    # The bass against the lowest of the 2 strikes before, the 2 after, the 8 before and the 8 after.
    bass = pad(takes.low.where(takes.is_strike, 128), (8, 8), value=128).unfold(1, 17, 1)  # [B, T, 17], itself at 8
    for window in (bass[..., 6:8], bass[..., 9:11], bass[..., :8], bass[..., 9:]):
        cues.append(((window.amin(-1) - takes.low) / 6).tanh())
    return torch.stack(cues, -1)


def _repetition_cues(takes: _Takes) -> Tensor:
    """[B, T, 108]: local autocorrelations of melodic figure and of accent, by lag in strikes and by lag in seconds."""
    # Each strike against the `_LAGS` before it: [B, T, _LAGS].
    exists = _earlier(takes.is_strike, _LAGS).to(takes.time_s.dtype)
    same_figure = (_similarity(_melodic_steps(takes.high), 4) + _similarity(_melodic_steps(takes.low), 4)) / 2
    same_rhythm = _similarity(takes.gap_after_s.log(), 0.6) * _similarity(takes.size, 2.5)
    accent = _accent(takes)
    same_accent = accent[..., None] * _earlier(accent, _LAGS)
    similarity = same_figure * same_rhythm

    # By lag in strikes, less the mean over the lags: 2 of [B, T, 10].
    lags = torch.tensor(_FIGURE_LAGS, device=accent.device) - 1
    by_strikes = [takes.local_mean(part[..., lags], 6, exists[..., lags]) for part in (same_figure, same_accent)]
    by_strikes = [3 * (part - part.mean(-1, keepdim=True)) for part in by_strikes]

    # A lag in seconds is shared between the two nearest bins of the grid.
    lag_s = (takes.time_s[..., None] - _earlier(takes.time_s, _LAGS)).clamp_min(0.01)
    place = ((lag_s / _SHORTEST_PERIOD_S).log2() * _BINS_PER_OCTAVE + 1).clamp(0, _PERIOD_BINS + 1)
    bin_below = place.long()
    share_above = place.frac()

    def histogram(values: Tensor) -> Tensor:
        """[B, T, _PERIOD_BINS] from [B, T, _LAGS]. Three spare bins take the lags that are off the grid."""
        bins = values.new_zeros(*values.shape[:2], _PERIOD_BINS + 3)
        bins.scatter_add_(2, bin_below, values * exists * (1 - share_above))
        bins.scatter_add_(2, bin_below + 1, values * exists * share_above)
        return takes.local_mean(bins[..., 1:-2], _PERIOD_REACH)

    # By lag in seconds: the mean over each bin's pairs of strikes, shrunk towards 0 where they are few.
    pairs = histogram(exists)
    total_similarity = takes.local_mean((similarity * exists).sum(-1, keepdim=True), _PERIOD_REACH)
    total_pairs = takes.local_mean(exists.sum(-1, keepdim=True), _PERIOD_REACH)
    mean_similarity = total_similarity / (total_pairs + 1e-3)  # [B, T, 1]
    by_seconds = [
        5 * histogram(similarity - mean_similarity) / (pairs + 0.15),
        4 * histogram(same_accent) / (pairs + 0.15),
    ]

    unsmoothed = 3 * similarity[..., lags[:8]] - 1
    return torch.cat([*by_strikes, *by_seconds, unsmoothed], -1)


def _accent(takes: _Takes) -> Tensor:
    """[B, T], from -1 to 1: how much louder, deeper and fuller a strike is than the 4 on each side."""
    log_fullness = takes.chroma.sum(-1).clamp_min(0.1).log()
    traits = torch.stack([takes.loudness / 10, -takes.low / 8, log_fullness * 2], -1)
    excess = traits - takes.local_mean(traits, 4)
    return (excess.sum(-1) / 2).tanh()


def _melodic_steps(pitch: Tensor) -> Tensor:
    """[B, T]: the semitones from the previous `pitch` [B, T], up to a fourth either way."""
    return pitch.diff(dim=1, prepend=pitch[:, :1]).clamp(-5, 5)


def _similarity(values: Tensor, tolerance: float) -> Tensor:
    """[B, T, _LAGS]: max(0, 1 - |values[t] - values[t - lag]| / tolerance), for `values` [B, T]."""
    difference = values[..., None] - _earlier(values, _LAGS)
    return (1 - difference.abs() / tolerance).clamp_min(0)


def _earlier(values: Tensor, count: int) -> Tensor:
    """[B, T, count]: `values` [B, T] at 1 to `count` steps before each, and 0 before the start."""
    return pad(values, (count, 0)).unfold(1, count, 1)[:, :-1].flip(-1)
