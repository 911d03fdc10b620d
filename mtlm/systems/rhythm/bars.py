"""Metre and bar lines for note values that are already read."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import TimeVarying, log_likelihood, viterbi
from mtlm.inference.ragged import repeat_last
from mtlm.language.rhythm import TICKS, Automaton
from mtlm.music import Meter
from mtlm.observation.rhythm import CueNetwork
from mtlm.systems.rhythm.cues import listen, weigh_places
from mtlm.systems.rhythm.decoding import METER_NOTES, Mixtures


class Barring(NamedTuple):
    """A metre, the most probable position of the first note in its bar, and the metre's probability."""

    meter: Meter
    start: int
    share: float


class _Chains(NamedTuple):
    """For N pairs of a piece and an automaton, the chain over the K arcs that play each value."""

    log_init: Tensor
    moves: Tensor
    log_emit: Tensor
    start: Tensor
    """[N, K]: the position in the bar of each first arc."""


def place_bars(
    mixtures: Mixtures, network: CueNetwork, values: Tensor, lengths: Tensor, pitch: Tensor, quarter_s: Tensor
) -> list[list[Barring]]:
    """For each piece, the two metres with the most evidence among those that play its values.

    Args:
        mixtures: each piece's metres. At least one automaton of the batch must be `barred`.
        network: hears the `pitch` [B, T + 1] of the notes, played evenly at `quarter_s` [B] seconds a quarter note.
        values, lengths: [B, T] in ticks, and [B].
    """
    lengths = lengths.clamp_max(METER_NOTES)
    heard, device = repeat_last(values[:, :METER_NOTES], lengths), values.device
    log_place = listen(network, heard * quarter_s.unsqueeze(-1) / TICKS, pitch[:, : METER_NOTES + 1], lengths).place
    barred = dict.fromkeys(automaton for mixture in mixtures for automaton in mixture if automaton.barred)
    users = {automaton: [b for b, mixture in enumerate(mixtures) if automaton in mixture] for automaton in barred}
    width = max(automaton.graph.arcs_playing.shape[1] for automaton in barred)
    rows = [torch.tensor(pieces, device=device) for pieces in users.values()]
    parts = [_chains(each, network, heard[own], log_place[own], width) for each, own in zip(users, rows, strict=True)]
    chains, piece = _Chains(*map(torch.cat, zip(*parts, strict=True))), torch.cat(rows)

    scores = log_likelihood(chains.log_init, TimeVarying(chains.moves), chains.log_emit, lengths[piece], check=False)
    path = viterbi(chains.log_init, TimeVarying(chains.moves), chains.log_emit, lengths[piece], check=False).path
    own = piece == torch.arange(len(lengths), device=device).unsqueeze(-1)
    shares = scores.where(own, -torch.inf).softmax(-1).nan_to_num().sum(0).tolist()
    starts = chains.start.gather(1, path[:, :1].clamp_min(0))[:, 0].tolist()
    pairs = [(automaton.meter, b) for automaton, pieces in users.items() for b in pieces]
    found: list[dict[Meter, Barring]] = [{} for _ in mixtures]
    for pair in sorted(range(len(pairs)), key=lambda pair: -shares[pair]):
        meter, b = pairs[pair]
        if meter and shares[pair] > 0:
            found[b].setdefault(meter, Barring(meter, starts[pair], shares[pair]))
    return [list(barrings.values())[:2] for barrings in found]


def _chains(automaton: Automaton, network: CueNetwork, values: Tensor, log_place: Tensor, width: int) -> _Chains:
    assert automaton.meter is not None
    arcs, first, moves, played = automaton.playing(values)
    position, wider = automaton.positions()[automaton.graph.source[arcs]], (0, width - arcs.shape[-1])
    played = played + weigh_places(network, log_place, automaton.meter).gather(-1, position)
    return _Chains(
        pad(first, wider), pad(moves, wider * 2), pad(played, wider, value=-torch.inf), pad(position[:, 0], wider)
    )
