"""Run the hands network on a batch of takes, for each hypothesis of metre and tempo: given, or its own estimate.

A *press* is one note as played, and a *strike* is a group of presses that start together. Tempi are *periods*: the
seconds for `TICKS` ticks, which is one simple beat.

Shapes: B takes of up to N presses in T strikes, H hypotheses, and a grid of `TEMPI` periods, even in their logarithm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from mtlm.inference.ragged import inside, map_tensors, pad_ragged
from mtlm.music import Meter
from mtlm.music.pulse import METERS, Pulse, meter_class
from mtlm.networks.hands.cues import HandCues, Presses, find_cues
from mtlm.networks.hands.network import (
    TEMPI,
    HandsNetwork,
    NoteLogits,
    OnsetLogits,
    places_in,
    tempo_period,
    tempo_place,
)
from mtlm.systems.keyboard.takes import PianoTake

# Set by hand.
_TEMPO_REACH = 7
"""The steps of the tempo grid, on each side of the take's own tempo, within which the local tempo is sought."""
_PEAK_WINDOW = 7
"""The steps of the tempo grid over which the tempo distribution is smoothed before its peak is found."""
_PEAK_REACH = 4
"""The steps on each side of that peak over which the take's tempo is averaged."""


class PressCues(NamedTuple):
    """The networks' input for a batch of takes."""

    presses: Presses
    """[B, N], padded."""
    cues: HandCues
    """The features of each press and strike."""


class Predictions(NamedTuple):
    """The network's outputs for B takes of T strikes and N presses, under each of H metres."""

    meters: list[tuple[Meter, ...]]
    """[B][H]"""
    strikes: OnsetLogits
    """[B, H, T, ...], with `place` as log probabilities in the row's own pulse."""
    notes: NoteLogits
    """[B, H, N, ...]"""
    period_s: Tensor
    """[B, H, T]: the local seconds for `TICKS` ticks."""


def cues_of(takes: Sequence[PianoTake], network: HandsNetwork) -> PressCues:
    """The padded presses [B, N] of the takes, and the network's input features, on the network's device."""
    like = network.read_note.weight

    def padded(*columns: Tensor) -> Tensor:
        return pad_ragged(columns)[0].to(like if columns[0].is_floating_point() else like.device)

    presses: Presses = map_tensors(padded, *(take.presses for take in takes))
    counts = torch.tensor([len(take.notes) for take in takes], device=like.device)
    most_strikes = max(int(take.presses.strike[-1]) for take in takes) + 1
    return PressCues(presses, find_cues(presses, counts, most_strikes))


def predict_first(network: HandsNetwork, cues: HandCues, takes: Sequence[PianoTake]) -> Predictions:
    """Run the network with H = 1: in each take's given metre and tempo, or else in those that it estimates."""
    if any(len(take.meters) > 1 for take in takes):
        meters = _estimate_meters(network, cues, takes)
    else:
        meters = [take.meters[0] for take in takes]

    given_s = [[take.period_s(meter)] for take, meter in zip(takes, meters, strict=True)]
    return predict(network, cues, [(meter,) for meter in meters], cues.strikes.new_tensor(given_s))


def predict(network: HandsNetwork, cues: HandCues, meters: list[tuple[Meter, ...]], period_s: Tensor) -> Predictions:
    """Run the network on each take in its H `meters`, near `period_s` [B, H] seconds for `TICKS` ticks (0: unknown)."""
    # Each hypothesis is one row of a batch of B * H.
    shape = period_s.shape
    row_meters = [meter for row in meters for meter in row]
    cues = map_tensors(lambda part: part.repeat_interleave(shape[1], 0), cues)
    classes = cues.strike_counts.new_tensor([meter_class(meter) for meter in row_meters])
    period_s = period_s.flatten().detach()

    if not all(period_s.tolist()):
        first_pass, _ = network(cues, classes, period_s)
        period_s = period_s.where(period_s > 0, _overall_period(first_pass.tempo, cues))

    strikes, notes = network(cues, classes, period_s)
    local_s = _local_period(strikes.tempo, period_s)
    pulses = [Pulse.of(meter) for meter in row_meters]
    strikes = strikes._replace(place=places_in(strikes.place, pulses))
    return map_tensors(lambda part: part.unflatten(0, shape), Predictions(meters, strikes, notes, local_s))


def _estimate_meters(network: HandsNetwork, cues: HandCues, takes: Sequence[PianoTake]) -> list[Meter]:
    """Each take's given metre, or else the one that it allows with the highest mean log probability."""
    period_s = cues.strikes.new_tensor([take.period_s(None) for take in takes])
    unknown_meter = torch.full_like(cues.strike_counts, -1)
    strikes, _ = network(cues, unknown_meter, period_s)
    log_meter = _mean_over_strikes(strikes.meter.log_softmax(-1), cues)  # [B, METERS]

    meters = []
    for take, ranking in zip(takes, log_meter.argsort(-1, descending=True).tolist(), strict=True):
        allowed = (METERS[index] for index in ranking if METERS[index] in take.meters)
        meters.append(take.meter or next(allowed, take.meters[0]))
    return meters


def _overall_period(tempo_logits: Tensor, cues: HandCues) -> Tensor:
    """[B]: each take's seconds for `TICKS` ticks, from the `tempo_logits` [B, T, TEMPI] of its strikes."""
    # Slow passages hold few strikes, so the take's tempo is that which most of them share, within a few steps.
    shares = _mean_over_strikes(tempo_logits.softmax(-1), cues)  # [B, TEMPI]
    smoothed = avg_pool1d(shares[:, None], _PEAK_WINDOW, stride=1, padding=_PEAK_WINDOW // 2)[:, 0]
    peak = smoothed.argmax(-1, keepdim=True)

    grid = torch.arange(TEMPI, device=shares.device)
    near_peak = shares * ((grid - peak).abs() <= _PEAK_REACH)
    mean_step = (near_peak * grid).sum(-1) / near_peak.sum(-1)
    return tempo_period(mean_step).detach()


def _local_period(tempo_logits: Tensor, period_s: Tensor) -> Tensor:
    """[B, T]: the seconds for `TICKS` ticks at each strike, from `tempo_logits` [B, T, TEMPI], near `period_s` [B]."""
    grid = torch.arange(TEMPI, device=period_s.device)
    centre = tempo_place(period_s).clamp(0, TEMPI - 1)[:, None, None]  # [B, 1, 1]

    # The prior is flat within the reach, and falls as a Gaussian beyond it.
    excess = ((grid - centre).abs() - _TEMPO_REACH).clamp_min(0)
    posterior = (tempo_logits - (excess / 2).square()).softmax(-1)
    mean_step = (posterior * grid).sum(-1)  # [B, T]

    # A given tempo may lie off the grid, whose end then stands for it.
    return period_s[:, None] * tempo_period(mean_step) / tempo_period(centre[..., 0])


def _mean_over_strikes(values: Tensor, cues: HandCues) -> Tensor:
    """[B, C] from `values` [B, T, C]."""
    is_strike = inside(cues.strike_counts, values.shape[1])
    return (values * is_strike[..., None]).sum(1) / cues.strike_counts[:, None]
