"""Metre and bar lines for note values that are already read."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import log_likelihood, viterbi
from mtlm.inference.chains.transitions import Tabled
from mtlm.inference.ragged import pad_ragged, repeat_last
from mtlm.language.rhythm import TICKS, Automaton
from mtlm.music import Meter, pulse
from mtlm.networks.hands import BarNetwork, HandsNetwork
from mtlm.networks.hands.bars import OFF_BEAT
from mtlm.networks.hands.periods import find_periods
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.systems.keyboard.barring import beat_ratios
from mtlm.systems.keyboard.predictions import cues_of
from mtlm.systems.rhythm.cues import predict, weigh_places
from mtlm.systems.rhythm.decoding import METER_NOTES, Mixtures
from mtlm.systems.rhythm.evidence import RhythmEvidence

_BEAT_WEIGHT, _METER_WEIGHT = 0.3, 0.1
"""Of the bar network's beats and of its metre, at each note."""
_UNHEARD = -8.0
_PAIR = 2**20
"""More than any value, so that one number holds two."""


class Barring(NamedTuple):
    """A metre, the most probable position of the first note in its bar, and the metre's probability."""

    meter: Meter
    start: int
    share: float


class PianoNetworks(NamedTuple):
    """The networks that were trained on two-hand performances, as a single line uses them."""

    presses: HandsNetwork
    bars: BarNetwork | None


class _Chains(NamedTuple):
    """For N pairs of a piece and an automaton, the chain over the K arcs that play each value."""

    log_init: Tensor
    moves: Tensor
    """[automata * U, K, K], for each of the U pairs of values that follow each other in the batch."""
    log_emit: Tensor
    start: Tensor
    """[N, K]: the position in the bar of each first arc."""


def place_bars(
    mixtures: Mixtures,
    network: CueNetwork,
    values: Tensor,
    lengths: Tensor,
    pitch: Tensor,
    quarter_s: Tensor,
    log_beat: Mapping[Meter, Tensor],
) -> list[list[Barring]]:
    """For each piece, the two metres with the most evidence among those that play its values.

    Args:
        mixtures: each piece's metres. At least one automaton of the batch must be `barred`.
        network: hears the `pitch` [B, T + 1] of the notes, played evenly at `quarter_s` [B] seconds a quarter note.
        values, lengths: [B, T] in ticks, and [B].
        log_beat: for some metres, log weights [B, T + 1, 5] of each onset's being on each beat, or on none.
    """
    lengths = lengths.clamp_max(METER_NOTES)
    heard, device = repeat_last(values[:, :METER_NOTES], lengths), values.device
    log_place = predict(network, heard * quarter_s.unsqueeze(-1) / TICKS, pitch[:, : METER_NOTES + 1], lengths).place
    barred = dict.fromkeys(automaton for mixture in mixtures for automaton in mixture if automaton.barred)
    users = {automaton: [b for b, mixture in enumerate(mixtures) if automaton in mixture] for automaton in barred}
    width = max(automaton.graph.arcs_playing.shape[1] for automaton in barred)
    rows = [torch.tensor(pieces, device=device) for pieces in users.values()]
    codes, index = (heard[:, :-1] * _PAIR + heard[:, 1:]).unique(return_inverse=True)
    pairs, parts = torch.stack([codes // _PAIR, codes % _PAIR], -1), []
    for each, own in zip(users, rows, strict=True):
        beats = log_beat.get(each.meter) if each.meter else None
        parts.append(
            _chains(each, network, heard[own], pairs, log_place[own], None if beats is None else beats[own], width)
        )
    chains, piece = _Chains(*map(torch.cat, zip(*parts, strict=True))), torch.cat(rows)

    steps = torch.cat([index[own] + place * len(pairs) for place, own in enumerate(rows)])
    arguments = chains.log_init, Tabled(chains.moves, steps), chains.log_emit, lengths[piece]
    scores, path = log_likelihood(*arguments, check=False), viterbi(*arguments, check=False).path
    own = piece == torch.arange(len(lengths), device=device).unsqueeze(-1)
    shares = scores.where(own, -torch.inf).softmax(-1).nan_to_num().sum(0).tolist()
    starts = chains.start.gather(1, path[:, :1].clamp_min(0))[:, 0].tolist()
    tried = [(automaton.meter, b) for automaton, pieces in users.items() for b in pieces]
    found: list[dict[Meter, Barring]] = [{} for _ in mixtures]
    for pair in sorted(range(len(tried)), key=lambda pair: -shares[pair]):
        meter, b = tried[pair]
        if meter and shares[pair] > 0:
            found[b].setdefault(meter, Barring(meter, starts[pair], shares[pair]))
    return [list(barrings.values())[:2] for barrings in found]


def hear_beats(
    networks: PianoNetworks, evidence: RhythmEvidence, values: Tensor, meters: Iterable[Meter]
) -> dict[Meter, Tensor]:
    """What the bar network, which hears figures come again, adds to `place_bars` for each metre."""
    assert networks.bars is not None
    rows, counts = [], evidence.lengths + 1
    for line, onsets in zip(evidence.lines, evidence.onsets, strict=True):
        rows.append(np.full(len(line.main), -1))
        rows[-1][line.order] = onsets.event.numpy()
    presses, cues = cues_of([line.take for line in evidence.lines], networks.presses)
    onset, ticks = pad_ragged([*map(torch.from_numpy, rows)], -1)[0].to(values.device), pad(values, (1, 0)).cumsum(-1)
    periods = find_periods(presses, cues, onset, ticks * (pulse.TICKS // TICKS), counts)
    guesses = networks.bars(cues, periods)
    tunes = periods.ticks.new_tensor([[[line.is_tune]] for line in evidence.lines])
    log_meter, heard = guesses.meter.flatten(1).log_softmax(-1).view_as(guesses.meter), {}
    for meter in (meter for meter in meters if meter in pulse.METERS):
        fits, bar = ((periods.ticks - pulse.TICKS * meter.bar_q).abs() < 0.5).max(1)
        ratios = beat_ratios(networks.bars, guesses, periods, bar, torch.full_like(bar, pulse.METERS.index(meter)))
        alike = [pulse.Pulse.of(other) == pulse.Pulse.of(meter) for other in pulse.METERS]
        log_share = (log_meter.take_along_dim(bar[:, None, None], 1) + tunes.new_tensor(alike).log()).logsumexp(
            -1, True
        )
        log_share = log_share.where(fits[:, None, None], -torch.inf).clamp_min(_UNHEARD)
        heard[meter] = tunes * (_BEAT_WEIGHT * ratios * fits[:, None, None] + _METER_WEIGHT * log_share)
    return heard


def _chains(
    automaton: Automaton,
    network: CueNetwork,
    values: Tensor,
    pairs: Tensor,
    log_place: Tensor,
    log_beat: Tensor | None,
    width: int,
) -> _Chains:
    assert automaton.meter is not None
    arcs, first, played = automaton.arcs_playing(values)
    moves = automaton.moves(*automaton.arcs_playing(pairs)[0].unbind(-2))
    position, wider = automaton.positions()[automaton.graph.source[arcs]], (0, width - arcs.shape[-1])
    played = played + weigh_places(network, log_place, automaton.meter).gather(-1, position)
    if log_beat is not None:
        beat = round(automaton.meter.bar_q * TICKS) // pulse.Pulse.of(automaton.meter).beats
        played = played + log_beat[:, : values.shape[1]].gather(
            -1, (position // beat).where(position % beat == 0, OFF_BEAT)
        )
    return _Chains(
        pad(first, wider), pad(moves, wider * 2), pad(played, wider, value=-torch.inf), pad(position[:, 0], wider)
    )
