"""Turn the cue network's posteriors of note value and of place in the bar into log weights for the decoder.

As in a hybrid HMM, a posterior over its prior is a scaled likelihood: weight * log(P(class | input) / P(class)).

Shapes: B takes of up to T intervals, P `PLACES`, X `VALUES`. Positions are in ticks, `TICKS` to a quarter note.
"""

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

# Neighbouring notes' posteriors rest on the same input, so each counts for a fraction of one observation.
# Chosen on `data=rhythm`; see docs/rhythm.md.
_PLACE_WEIGHT = 0.15
_VALUE_WEIGHT = 0.1

# Set by hand.
_PROBABILITY_FLOOR = 1e-6
"""Added to the posterior and the prior, so that a position with no class has a ratio of 1."""
_LEAST_RATIO = 0.1
"""A floor on the likelihood ratio of a position."""


def weigh_values(network: CueNetwork, intervals: Tensor, pitch: Tensor, lengths: Tensor) -> Tensor:
    """[B, T, X]: the log weight of each note value, for the arguments of `predict`."""
    log_posterior = predict(network, intervals, pitch, lengths).value
    return _VALUE_WEIGHT * (log_posterior - network.log_value_prior)


def weigh_places(network: CueNetwork, log_place: Tensor, meter: Meter) -> Tensor:
    """[..., T, ticks of a bar]: the log weight of each position in `meter`, from log posteriors [..., T, P]."""
    matches = _matching_places(meter).to(log_place)  # [P, ticks of a bar]
    posterior = log_place.exp() @ matches + _PROBABILITY_FLOOR
    prior = network.log_place_prior.exp() @ matches + _PROBABILITY_FLOOR
    return _PLACE_WEIGHT * (posterior / prior).clamp_min(_LEAST_RATIO).log()


def predict(network: CueNetwork, intervals: Tensor, pitch: Tensor, lengths: Tensor) -> Cues:
    """The log posteriors for `intervals` [B, T] in seconds, MIDI `pitch` [B, T + 1] and `lengths` [B]."""
    # One piece has no padding, so it also works with a subclass whose `forward` takes no lengths.
    return network(intervals, pitch) if len(lengths) == 1 else network(intervals, pitch, lengths)


def _matching_places(meter: Meter) -> Tensor:
    """[P, ticks of a bar]: whether each of the network's places stands for each position in a bar of `meter`."""
    bar = bar_ticks(meter)
    same_bar = Meter(4, 4) if meter == Meter(2, 2) else meter
    if same_bar in PLACE_METERS:
        period = bar
        similar = [same_bar]
    else:
        # A rare metre matches only the position within the beat, in all metres that divide their beat as it does.
        is_compound = meter.beat_q == 1.5
        period = TICKS * 3 // 2 if is_compound else math.gcd(bar, TICKS)
        similar = [other for other in PLACE_METERS if (other.beat_q == 1.5) == is_compound]

    in_similar = torch.tensor([other in similar for other, _ in PLACES])  # [P]
    ticks = torch.tensor([tick for _, tick in PLACES])  # [P]
    same_phase = ticks.unsqueeze(-1) % period == torch.arange(bar) % period
    return in_similar.unsqueeze(-1) & same_phase
