"""From a first reading of the note values to the likely metres, each with its tempo and its beats."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference import SUM
from mtlm.inference.ragged import inside
from mtlm.music import Meter
from mtlm.music.pulse import METERS, PULSES, TICKS, Pulse, meter_class
from mtlm.networks.hands import BarNetwork
from mtlm.networks.hands.bars import BarGuesses
from mtlm.networks.hands.cues import HandCues
from mtlm.networks.hands.periods import Periods
from mtlm.systems.keyboard.takes import PianoTake

_TEMPO_SPREAD, _TEMPO_REACH = 0.2, 0.3
"""Of a bar's log length around what a given tempo implies: its spread, and how far it may lie and still be that bar."""
_KINDS = tuple(dict.fromkeys((pulse.beats == 3, pulse.compound) for pulse in PULSES))


class Barrings(NamedTuple):
    """B takes under each of H metres, the likeliest first."""

    meters: list[tuple[Meter, ...]]
    log_meter: Tensor
    """[B, H], -inf for a metre that only fills the row."""
    period_s: Tensor
    """[B, H]: the seconds for `TICKS` ticks, or 0 in a metre that the network does not know."""
    log_beat: Tensor
    """[B, H, T, 5]: for each onset of the first reading, the log likelihood ratio of each beat and of `OFF_BEAT`."""


def find_bars(
    network: BarNetwork, cues: HandCues, periods: Periods, takes: Sequence[PianoTake], count: int
) -> Barrings:
    """The `count` likeliest kinds of metre that each take may be in: duple, triple, compound or compound triple."""
    guesses, like = network(cues, periods), periods.seconds
    classes = [[meter_class(meter) for meter in take.meters] for take in takes]
    allowed = like.new_tensor([[index in own or own == [-1] for index in range(len(METERS))] for own in classes])
    named = [[take.meter or meter for meter in METERS] for take in takes]
    given_s = like.new_tensor([[take.period_s(meter) for meter in row] for take, row in zip(takes, named, strict=True)])
    found_s = periods.seconds[..., None] * like.new_tensor([TICKS / Pulse.of(meter).bar_ticks for meter in METERS])
    miss = (found_s / given_s[:, None]).log().where(given_s[:, None] > 0, 0)
    logits = guesses.meter + allowed.log()[:, None] - 0.5 * (miss / _TEMPO_SPREAD).square()

    pulses = [Pulse.of(meter) for meter in METERS]
    members = like.new_tensor([[(pulse.beats == 3, pulse.compound) == kind for pulse in pulses] for kind in _KINDS])
    by_kind = (logits[:, None] + members.log()[:, None]).flatten(2)
    log_meter, kinds = SUM.sum(by_kind, -1).topk(count)
    log_meter = log_meter.masked_fill(like.new_tensor([[len(own) == 1] for own in classes]).bool(), -torch.inf)
    log_meter = torch.cat([log_meter[:, :1].nan_to_num(neginf=0), log_meter[:, 1:]], 1)
    # Within a kind: the likeliest length of the bar, and the likeliest way to write it.
    own = by_kind[
        torch.arange(len(takes), device=like.device)[:, None], kinds.where(log_meter.isfinite(), kinds[:, :1])
    ]
    own = own.unflatten(-1, logits.shape[1:])
    bar = SUM.sum(own, -1).argmax(-1)
    meter = own.take_along_dim(bar[..., None, None], 2)[:, :, 0].argmax(-1)
    cell = bar * len(METERS) + meter
    known = like.new_tensor([[own != [-1]] for own in classes])
    fits = known * (miss.flatten(1).gather(1, cell).abs() < _TEMPO_REACH)
    period_s = given_s.gather(1, meter)
    period_s = period_s.where(period_s > 0, found_s.flatten(1).gather(1, cell) * known)

    ratios = [beat_ratios(network, guesses, periods, *each) for each in zip(bar.T, meter.T, strict=True)]
    log_beat = torch.stack(ratios, 1) * fits[..., None, None]
    meters = [tuple(row[index] for index in chosen) for row, chosen in zip(named, meter.tolist(), strict=True)]
    return Barrings(meters, log_meter, period_s, log_beat)


def beat_ratios(network: BarNetwork, guesses: BarGuesses, periods: Periods, bar: Tensor, meter: Tensor) -> Tensor:
    """`BarNetwork.beats` as log likelihood ratios: each class's probability over its mean in the take."""
    logits = network.beats(guesses, periods, bar, meter)
    usual = (logits.softmax(-1) * inside(periods.counts, logits.shape[1])[..., None]).sum(1) / periods.counts[:, None]
    return logits.log_softmax(-1) - (usual[:, None] + 0.01).log()
