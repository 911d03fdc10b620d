"""Metre and bar lines for a single line whose note values are already estimated.

Each metre is an automaton whose arcs play note values. With the values fixed, the arcs that can play each one form
an HMM: its likelihood ranks the metres, and its Viterbi path puts the first note in the bar.

Shapes: B pieces of up to T note values, N pairs of a piece and an automaton, K arcs that play one value. Values and
positions are in ticks, `TICKS` to a quarter note.
"""

from collections.abc import Hashable, Mapping
from functools import cached_property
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
from mtlm.networks.hands.periods import find_periods
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.systems.keyboard.barring import beat_classes, beat_ratios
from mtlm.systems.keyboard.predictions import PressCues, cues_of
from mtlm.systems.rhythm.cues import predict, weigh_places
from mtlm.systems.rhythm.decoding import METER_NOTES, Mixtures
from mtlm.systems.rhythm.evidence import RhythmEvidence

# Set by hand.
_BEAT_WEIGHT = 0.3
_METER_WEIGHT = 0.1
"""The factors on the bar network's log ratios of beats and on its log probability of the metre, at each note."""
_LEAST_LOG_METER = -8.0
"""A floor on that log probability. It is also the value for a bar that is none of the network's candidate lengths."""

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
        mixtures: each piece's metres. At least one automaton of the batch must be `barred`.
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

    labels = [(automaton.meter, b) for automaton, pieces in pieces_of.items() for b in pieces]
    found: list[dict[Meter, Barring]] = [{} for _ in mixtures]
    for chain in sorted(range(len(labels)), key=lambda chain: -shares[chain]):
        meter, b = labels[chain]
        if meter and shares[chain] > 0:
            found[b].setdefault(meter, Barring(meter, starts[chain], shares[chain]))
    return [list(barrings.values())[:2] for barrings in found]


class BeatPredictor:
    """Runs the bar network on the lines of one batch: once for each sequence of values, however often it is drawn."""

    def __init__(self, networks: PianoNetworks, evidence: RhythmEvidence) -> None:
        self.networks = networks
        self.evidence = evidence
        self._predicted: dict[Hashable, dict[Meter, Tensor]] = {}

    def log_beat(self, values: Tensor, meters: frozenset[Meter]) -> dict[Meter, Tensor]:
        """The `log_beat` [B, T + 1, 5] of `place_bars` for `values` [B, T], in those `meters` that the network has."""
        key = (values.cpu().numpy().tobytes(), meters)
        if key not in self._predicted:
            self._predicted[key] = self._predict(values, meters)
        return self._predicted[key]

    @cached_property
    def _press_cues(self) -> PressCues:
        """The network's input features, which the search for ornaments may have computed already."""
        known = self.evidence.press_cues
        if known is not None and known.cues.notes.dtype == self.networks.presses.read_note.weight.dtype:
            return known
        return cues_of([line.take for line in self.evidence.lines], self.networks.presses)

    @cached_property
    def _press_onsets(self) -> Tensor:
        """[B, presses]: the index of each key press's onset, or -1 for an ornament."""
        rows = []
        for line, onsets in zip(self.evidence.lines, self.evidence.onsets, strict=True):
            row = np.full(len(line.main), -1)
            row[line.order] = onsets.event.numpy()
            rows.append(torch.from_numpy(row))
        return pad_ragged(rows, -1)[0].to(self.evidence.lengths.device)

    def _predict(self, values: Tensor, meters: frozenset[Meter]) -> dict[Meter, Tensor]:
        network = self.networks.bars
        assert network is not None
        presses, cues = self._press_cues
        ticks = pad(values, (1, 0)).cumsum(-1) * (pulse.TICKS // TICKS)  # [B, T + 1], in the bar network's ticks
        periods = find_periods(presses, cues, self._press_onsets, ticks, self.evidence.lengths + 1)
        logits = network(cues, periods)
        log_joint = logits.meter.flatten(1).log_softmax(-1).view_as(logits.meter)  # [B, bar lengths, METERS]

        # The network relies on repeated figures, so a line that is short or has one pitch gets no weight.
        is_tune = periods.ticks.new_tensor([[[line.is_tune]] for line in self.evidence.lines])  # [B, 1, 1]

        log_beat = {}
        for meter in meters.intersection(pulse.METERS):
            is_bar = (periods.ticks - pulse.TICKS * meter.bar_q).abs() < 0.5  # [B, bar lengths]
            has_bar, bar = is_bar.max(1)
            has_bar = has_bar[:, None, None]
            ratios = beat_ratios(network, logits, periods, bar, torch.full_like(bar, pulse.METERS.index(meter)))

            # The probability of this bar length, summed over the metres with the same beats, as 3/4 and 3/8.
            same_pulse = is_tune.new_tensor([pulse.Pulse.of(other) == pulse.Pulse.of(meter) for other in pulse.METERS])
            at_bar = log_joint.take_along_dim(bar[:, None, None], 1)  # [B, 1, METERS]
            log_meter = (at_bar + same_pulse.log()).logsumexp(-1, keepdim=True)
            log_meter = log_meter.where(has_bar, -torch.inf).clamp_min(_LEAST_LOG_METER)
            log_beat[meter] = is_tune * (_BEAT_WEIGHT * ratios * has_bar + _METER_WEIGHT * log_meter)
        return log_beat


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
    log_emit = log_emit + weigh_places(network, log_place, automaton.meter).gather(-1, position)
    if log_beat is not None:
        beat_ticks = round(automaton.meter.bar_q * TICKS) // pulse.Pulse.of(automaton.meter).beats
        beat = beat_classes(position, beat_ticks)
        log_emit = log_emit + log_beat[:, : values.shape[1]].gather(-1, beat)

    padding = (0, width - arcs.shape[-1])
    return _Chains(
        log_init=pad(log_init, padding),
        moves=pad(moves, padding * 2),
        log_emit=pad(log_emit, padding, value=-torch.inf),
        start=pad(position[:, 0], padding),
    )
