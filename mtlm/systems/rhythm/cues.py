"""The cue network's classes of place and value, and the weight of its predictions in a score."""

import math

import torch
from torch import Tensor

from mtlm.language.rhythm import TICKS
from mtlm.language.rhythm.rhythm import COMMON_METERS, bar_ticks, grid
from mtlm.music import Meter
from mtlm.networks.rhythm_cues import CueNetwork, Cues

PLACE_METERS = [Meter.parse(text) for text in COMMON_METERS]
PLACES = [(meter, tick) for meter in PLACE_METERS for tick in grid(bar_ticks(meter))]
"""The network's classes of place: each position of the grid in a bar of each common metre."""

_PLACE_WEIGHT, _VALUE_WEIGHT = 0.15, 0.1
"""Neighbouring notes' posteriors rest on the same evidence, so each counts for a share of one observation."""


def weigh_values(network: CueNetwork, intervals: Tensor, pitch: Tensor, lengths: Tensor) -> Tensor:
    """[B, T, classes]: the log weight that the network gives to each of `VALUES` at each of `intervals` [B, T]."""
    return _VALUE_WEIGHT * (predict(network, intervals, pitch, lengths).value - network.log_value_prior)


def weigh_places(network: CueNetwork, log_place: Tensor, meter: Meter) -> Tensor:
    """[..., T, ticks of a bar]: what the network's posteriors of place [..., T, P] say for each position."""
    alike = _alike(meter).to(log_place)
    posterior, prior = (log_prob.exp() @ alike + 1e-6 for log_prob in (log_place, network.log_place_prior))
    return _PLACE_WEIGHT * (posterior / prior).clamp_min(0.1).log()


def predict(network: CueNetwork, intervals: Tensor, pitch: Tensor, lengths: Tensor) -> Cues:
    """The network's posteriors. One piece has no padding, so a subclass that knows no `lengths` can hear it."""
    return network(intervals, pitch) if len(lengths) == 1 else network(intervals, pitch, lengths)


def _alike(meter: Meter) -> Tensor:
    """[places, ticks of a bar]: the network's places that match each position; in a rare metre, within the beat."""
    bar, ticks = bar_ticks(meter), torch.tensor([tick for _, tick in PLACES])
    period, like = bar, [Meter(4, 4) if meter == Meter(2, 2) else meter]
    if like[0] not in PLACE_METERS:
        compound = meter.beat_q == 1.5
        period = TICKS * 3 // 2 if compound else math.gcd(bar, TICKS)
        like = [one for one in PLACE_METERS if (one.beat_q == 1.5) == compound]
    chosen = torch.tensor([one in like for one, _ in PLACES])
    return chosen.unsqueeze(-1) & (ticks.unsqueeze(-1) % period == torch.arange(bar) % period)
