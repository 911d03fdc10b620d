"""Metre and bar lines for a single line whose note values are already estimated.

Each metre is an automaton whose arcs play note values. With the values fixed, the arcs that can play each one form
an HMM: its likelihood ranks the metres, and its Viterbi path puts the first note in the bar.

Besides the language model's weight, an arc has two for the position at which it starts. One is from the cue network's
`log_place` (see `cues.py`), and the other is the bar network's `log_beat` (see `beat_predictor.py`).

A *mark* is an onset at which the user says that a bar starts. A path may meet it through an *odd bar*, which is cut
short at a cost. A piece with marks has `GivenBars` automata. Their `sections` map the first onset of each stretch in
one metre to that metre, and their `joint` is the automaton that joins those metres' arcs with the arcs that end odd
bars.

Shapes: B pieces of up to T note values, N pairs of a piece and an automaton, K arcs that play one value. Values and
positions are in ticks, `TICKS` = 24 to a quarter note.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import AutomatonBatch, Trellis, log_likelihood, posteriors, viterbi
from mtlm.inference.chains.transitions import Tabled
from mtlm.inference.ragged import repeat_last
from mtlm.language.rhythm import TICKS, Automaton
from mtlm.language.rhythm.rhythm import bar_ticks
from mtlm.music import Meter, pulse
from mtlm.networks.hands import BarNetwork, HandsNetwork
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.systems.keyboard.barring import beat_classes
from mtlm.systems.rhythm.correcting import GivenBars, log_given
from mtlm.systems.rhythm.cues import predict, weigh_places
from mtlm.systems.rhythm.decoding import METER_NOTES, Mixtures

_DOUBT_POWER = 0.3
"""The notes of a piece are far from independent signs of its metre. Set by hand."""
_PAIR = 2**20
"""More than any value, so that one number holds two."""


class Barring(NamedTuple):
    """A metre, the most probable position of the first note in its bar, and how probable they are."""

    meter: Meter
    start: int
    share: float
    """The probability of the metre's best automaton among the piece's. Its other styles are not added."""
    restarts: tuple[tuple[int, Meter], ...] = ()
    """The onsets at which the bars start anew, after an odd bar or in a new metre, each with the metre from there."""
    certainty: float = 1.0
    """The probability of that automaton and its best path's first arc together, with the weights of all such pairs
    raised to `_DOUBT_POWER`. From `place_given_bars` it is that of the automaton alone, tempered likewise."""


class PianoNetworks(NamedTuple):
    """The networks that were trained on two-hand performances, as a single line uses them."""

    presses: HandsNetwork
    bars: BarNetwork | None


class _Chains(NamedTuple):
    """For N pairs of a piece and an automaton, the chain over the K arcs that play each value."""

    log_init: Tensor
    """[N, K]"""
    moves: Tensor
    """[automata * U, K, K], for each of the U pairs of values that follow each other in the batch."""
    log_emit: Tensor
    """[N, T, K]"""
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
        mixtures: each piece's automata, one for each metre or style. At least one in the batch must be `barred`.
        network: is given the `pitch` [B, T + 1] of the notes, played evenly at `quarter_s` [B] seconds a quarter note.
        values, lengths: [B, T] in ticks, and [B]. Only the first `METER_NOTES` values count.
        log_beat: for some metres, log weights [B, T + 1, 5] of each onset's being on each beat, or on none.
    """
    lengths = lengths.clamp_max(METER_NOTES)
    device = values.device
    values = repeat_last(values[:, :METER_NOTES], lengths)
    intervals_s = values * quarter_s.unsqueeze(-1) / TICKS
    log_place = predict(network, intervals_s, pitch[:, : METER_NOTES + 1], lengths).place

    # The automata that have bars, each with the pieces that may be in its metre.
    barred = dict.fromkeys(automaton for mixture in mixtures for automaton in mixture if automaton.barred)
    pieces_of = {automaton: [b for b, mixture in enumerate(mixtures) if automaton in mixture] for automaton in barred}
    rows_of = [torch.tensor(pieces, device=device) for pieces in pieces_of.values()]
    width = max(automaton.graph.arcs_playing.shape[1] for automaton in barred)  # K

    # A transition matrix depends only on the two values that it joins, so one is built for each distinct pair.
    codes, pair_index = (values[:, :-1] * _PAIR + values[:, 1:]).unique(return_inverse=True)  # [U], [B, T - 1]
    pairs = torch.stack([codes // _PAIR, codes % _PAIR], -1)  # [U, 2]

    # One chain for each of the N pairs of an automaton and a piece.
    parts = []
    for automaton, rows in zip(pieces_of, rows_of, strict=True):
        beats = log_beat[automaton.meter][rows] if automaton.meter and automaton.meter in log_beat else None
        parts.append(_chains(automaton, network, values[rows], pairs, log_place[rows], beats, width))
    chains = _Chains(*map(torch.cat, zip(*parts, strict=True)))
    piece = torch.cat(rows_of)  # [N]
    matrix_index = torch.cat([pair_index[rows] + number * len(pairs) for number, rows in enumerate(rows_of)])

    hmm = chains.log_init, Tabled(chains.moves, matrix_index), chains.log_emit, lengths[piece]
    scores = log_likelihood(*hmm, check=False)  # [N]
    path = viterbi(*hmm, check=False).path  # [N, T]
    starts = chains.start.gather(1, path[:, :1].clamp_min(0))[:, 0].tolist()

    # A chain's probability is a softmax over the chains of its piece.
    of_piece = piece == torch.arange(len(lengths), device=device).unsqueeze(-1)  # [B, N]
    shares = scores.where(of_piece, -torch.inf).softmax(-1).nan_to_num().sum(0).tolist()

    # The same for each chain's first arc, with tempered weights.
    log_first = _DOUBT_POWER * (scores[:, None] + posteriors(*hmm, check=False)[:, 0].nan_to_num().log())  # [N, K]
    log_totals = log_first.logsumexp(-1).where(of_piece, -torch.inf).logsumexp(-1)  # [B]
    certainties = (log_first.gather(1, path[:, :1].clamp_min(0))[:, 0] - log_totals[piece]).exp().tolist()

    labels = [(automaton.meter, b) for automaton, pieces in pieces_of.items() for b in pieces]
    found: list[dict[Meter, Barring]] = [{} for _ in mixtures]
    for chain in sorted(range(len(labels)), key=lambda chain: -shares[chain]):
        meter, b = labels[chain]
        if meter and shares[chain] > 0:
            found[b].setdefault(meter, Barring(meter, starts[chain], shares[chain], (), certainties[chain]))
    return [list(barrings.values())[:2] for barrings in found]


def place_given_bars(
    automata: Sequence[GivenBars],
    values: Tensor,
    log_place: Tensor | None,
    network: CueNetwork | None,
    log_beat: Mapping[Meter, Tensor],
) -> list[Barring]:
    """`place_bars` for all the `values` [T] of one piece that has marks, whose odd bars may lie anywhere before them.

    `log_place` [T, places] is the cue `network`'s, and `log_beat` has [T + 1, 5] for some metres.
    """
    steps = len(values)
    lengths = values.new_full((len(automata),), steps)
    trellis = Trellis.spelling(AutomatonBatch.of(automata), values.expand(len(automata), -1), lengths)
    log_cues = log_given(automata, steps, trellis.log_emit)  # [automata, T, arcs]
    assert log_cues is not None

    for row, automaton in zip(log_cues, automata, strict=True):
        position = automaton.positions()[automaton.graph.source]  # [arcs], in ticks
        for (first, stop), meter in zip(
            pairwise([*automaton.sections, steps]), automaton.sections.values(), strict=True
        ):
            own = position.clamp_max(bar_ticks(meter) - 1).expand(stop - first, -1)  # Other metres' arcs are forbidden.
            if network is not None and log_place is not None:
                beats = log_beat[meter][first:stop] if meter in log_beat else None
                row[first:stop, : len(position)] += _log_positions(own, meter, network, log_place[first:stop], beats)

    trellis = replace(trellis, log_cues=log_cues)
    totals = trellis.log_likelihood()
    shares = totals.softmax(-1).nan_to_num()
    certainties = (_DOUBT_POWER * totals).softmax(-1).tolist()
    possible = [index for index, share in enumerate(shares.tolist()) if share > 0]
    found: dict[Meter, Barring] = {}
    for index in sorted(possible, key=lambda index: -float(shares[index])):
        automaton = automata[index]
        meter = automaton.sections[0]
        if meter not in found and len(found) < 2:
            alone = Trellis.spelling(AutomatonBatch.of([automaton]), values[None], lengths[:1])
            path = replace(alone, log_cues=log_cues[index, None, :, : len(automaton.graph.source)]).viterbi()
            start = int(automaton.joint.position[int(path.states[0, 0])])
            restarts = automaton.joint.bar_lines(path.arcs[0].cpu().numpy(), automaton.sections)
            found[meter] = Barring(meter, start, float(shares[index]), tuple(restarts.items()), certainties[index])
    return list(found.values())


def _log_positions(
    position: Tensor, meter: Meter, network: CueNetwork, log_place: Tensor, log_beat: Tensor | None
) -> Tensor:
    """[..., T, K]: the two networks' log weights for a note's starting at each `position` [..., T, K], in ticks."""
    log_weights = weigh_places(network, log_place, meter).gather(-1, position)
    if log_beat is None:
        return log_weights
    beat_ticks = bar_ticks(meter) // pulse.Pulse.of(meter).beats
    return log_weights + log_beat[..., : position.shape[-2], :].gather(-1, beat_classes(position, beat_ticks))


def _chains(
    automaton: Automaton,
    network: CueNetwork,
    values: Tensor,
    pairs: Tensor,
    log_place: Tensor,
    log_beat: Tensor | None,
    width: int,
) -> _Chains:
    """The HMMs of one automaton for `values` [N, T] and their distinct `pairs` [U, 2], padded to `width` states."""
    assert automaton.meter is not None
    arcs, log_init, log_emit = automaton.arcs_playing(values)
    from_arcs, to_arcs = automaton.arcs_playing(pairs)[0].unbind(-2)
    moves = automaton.moves(from_arcs, to_arcs)

    # Each arc is weighted by the networks' predictions for the position in the bar at which it starts.
    position = automaton.positions()[automaton.graph.source[arcs]]  # [N, T, arcs], in ticks
    log_emit = log_emit + _log_positions(position, automaton.meter, network, log_place, log_beat)

    padding = (0, width - arcs.shape[-1])
    return _Chains(
        log_init=pad(log_init, padding),
        moves=pad(moves, padding * 2),
        log_emit=pad(log_emit, padding, value=-torch.inf),
        start=pad(position[:, 0], padding),
    )
