"""Run the hands network on a batch of takes, for each hypothesis of metre and tempo: given, or its own estimate."""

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

_TEMPO_REACH = 7
"""The steps of the tempo grid, on each side of the take's own tempo, within which the local tempo is sought."""


class Predictions(NamedTuple):
    """The network's outputs for B takes of T strikes and N presses, under each of H metres."""

    meters: list[tuple[Meter, ...]]
    strikes: OnsetLogits
    """[B, H, T, ...], with `place` as log probabilities in the row's own pulse."""
    notes: NoteLogits
    """[B, H, N, ...]"""
    period_s: Tensor
    """[B, H, T]: the local seconds for `TICKS` ticks."""


def cues_of(takes: Sequence[PianoTake], network: HandsNetwork) -> tuple[Presses, HandCues]:
    """The padded presses of the takes, and what the network is told of them."""
    like = network.read_note.weight

    def padded(*columns: Tensor) -> Tensor:
        return pad_ragged(columns)[0].to(like if columns[0].is_floating_point() else like.device)

    presses: Presses = map_tensors(padded, *(take.presses for take in takes))
    counts = torch.tensor([len(take.notes) for take in takes], device=like.device)
    return presses, find_cues(presses, counts, max(int(take.presses.strike[-1]) for take in takes) + 1)


def predict_first(network: HandsNetwork, cues: HandCues, takes: Sequence[PianoTake]) -> Predictions:
    """Hear each take in one metre and at one tempo: those that are known, or the network's own guesses."""
    like, meters = cues.strikes, [take.meters[0] for take in takes]
    if any(len(take.meters) > 1 for take in takes):
        period_s = like.new_tensor([take.period_s(None) for take in takes])
        logits = _mean(network(cues, torch.full_like(cues.strike_counts, -1), period_s)[0].meter.log_softmax(-1), cues)
        rows = zip(takes, logits.argsort(-1, descending=True).tolist(), strict=True)
        meters = [
            take.meter or next((METERS[n] for n in row if METERS[n] in take.meters), take.meters[0])
            for take, row in rows
        ]
    period_s = like.new_tensor([[take.period_s(meter)] for take, meter in zip(takes, meters, strict=True)])
    return predict(network, cues, [(meter,) for meter in meters], period_s)


def predict(network: HandsNetwork, cues: HandCues, meters: list[tuple[Meter, ...]], period_s: Tensor) -> Predictions:
    """Hear each take in its H `meters`, near the seconds `period_s` [B, H] for `TICKS` ticks, or 0 if unknown."""
    shape, flat = period_s.shape, [meter for row in meters for meter in row]
    cues, period_s = map_tensors(lambda part: part.repeat_interleave(shape[1], 0), cues), period_s.flatten().detach()
    classes, steps = (
        cues.strike_counts.new_tensor([*map(meter_class, flat)]),
        torch.arange(TEMPI, device=period_s.device),
    )
    if not all(period_s.tolist()):
        # Slow passages hold few strikes, so the take's tempo is that which most of them share, within a few steps.
        shares = _mean(network(cues, classes, period_s)[0].tempo.softmax(-1), cues)
        peak = avg_pool1d(shares[:, None], 7, 1, 3)[:, 0].argmax(-1, keepdim=True)
        near = shares * ((steps - peak).abs() <= 4)
        period_s = period_s.where(period_s > 0, tempo_period((near * steps).sum(-1) / near.sum(-1)).detach())
    strikes, notes = network(cues, classes, period_s)
    centre = tempo_place(period_s).clamp(0, TEMPI - 1)[:, None, None]
    local = (strikes.tempo - (((steps - centre).abs() - _TEMPO_REACH).clamp_min(0) / 2).square()).softmax(-1)
    # A given tempo may lie off the grid, whose end then stands for it.
    local_s = period_s[:, None] * tempo_period((local * steps).sum(-1)) / tempo_period(centre[..., 0])
    strikes = strikes._replace(place=places_in(strikes.place, [*map(Pulse.of, flat)]))
    return map_tensors(lambda part: part.unflatten(0, shape), Predictions(meters, strikes, notes, local_s))


def _mean(values: Tensor, cues: HandCues) -> Tensor:
    """[B, C] from the `values` [B, T, C] of the strikes."""
    return (values * inside(cues.strike_counts, values.shape[1])[..., None]).sum(1) / cues.strike_counts[:, None]
