"""Build the HMM that quantises a piano performance. Its states are places in the bar, and its arcs note values.

A path gives each onset t a place p_t and each interval a value x_t. With the factors w of `HandsWeights`, its log
weight is the sum over t of

    w.language * log P(x_t | p_t) + w.value * log_value[t, x_t] + w.timing * log P(interval_t | x_t, tempo_t)
    + w.place * log_place[t, p_t] + w.beat * log_beat[t, beat of p_t].

A take with corrections has the joint automaton of `keyboard/bar_lines.py` in place of its metre's.

Shapes: B takes of up to T intervals (T + 1 onsets), S states, X `VALUES`, A arcs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from mtlm.inference import ArcGraph, AutomatonBatch, Trellis, TrellisPath, WeightedAutomaton
from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.language.hands import BarModel
from mtlm.music import Meter
from mtlm.music.pulse import TICKS, VALUES, Pulse, nearest_places, ticks_per_quarter
from mtlm.systems.corrections import is_whole
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.hands.slips import SLIP_VALUE_WEIGHT, FirstReading, Slips, find_slips
from mtlm.systems.keyboard.bar_lines import JointAutomaton, Metrical, first_position, joint_automaton, padded_cues
from mtlm.systems.keyboard.barring import beat_classes
from mtlm.systems.keyboard.conditions import Conditions

# Set by hand.
_DEGREES_OF_FREEDOM = 4.0
"""Of the Student-t noise on the logarithm of an interval."""
_CHORD_GAP_S = 0.04
"""The median of the log-normal time between two strikes of one chord."""
_CHORD_GAP_SPREAD = 0.65
"""The standard deviation of its logarithm."""
_HESITATION_DENSITY = 1.3
_MEAN_HESITATION = 0.4
"""An interval may also be too long by an exponential amount in its logarithm: that density at 0, and its mean."""
_DOUBT_POWER = 0.4
"""The power on the weights of the paths, under which their posterior best tells the wrong bars."""
_RETURN_WEIGHT = 8.0
"""Nats for a bar line at the return of a marked passage."""


@dataclass(frozen=True)
class HandsWeights:
    """The powers to which the sources of evidence are raised, and how freely a pianist is taken to play.

    The defaults were set by hand; `experiments/training/tune_hands.py` compares them with others.

    Args:
        language: of the language model.
        place, value: of the network's probabilities of each onset's place in the bar, and each interval's value.
        beat: of the bar network's likelihood ratios of each onset's beat.
        timing: of the likelihood of each interval, given its value and the tempo.
        unevenness: the scale of an interval's error, as a share of it.
        jitter_s: the scale of its error in seconds, which adds to that.
        long_values, full_bars: nats for a metre in which a slow, plain take has values twice as long, and for one in
            which any other has twice the onsets in a bar. Chosen by `experiments/training/tune_custom.py`.
    """

    language: float = 0.15
    place: float = 0.2
    beat: float = 0.15
    value: float = 0.8
    timing: float = 0.6
    unevenness: float = 0.11
    jitter_s: float = 0.018
    long_values: float = 3.0
    full_bars: float = 0.7


class Decoder:
    """The HMM of each of B takes in one of its metres. `ranks` [B] indexes the rows of `evidence.meters`.

    The `slips` [B, T + 1] say where marks have shown the networks' places to be out; see `slips.py`.

    Attributes:
        sections: for each take, the metre from each onset on.
        trellis: the HMMs.
        joints: for each take that has conditions, the automaton that meets them.
        position: [B, S] the ticks in the bar of each state, and -1 for padding.
        log_place: [B, T + 1, S] the weight of each state at each onset.
    """

    def __init__(
        self, evidence: HandsEvidence, ranks: Tensor, language: BarModel, weights: HandsWeights, slips: Slips | None
    ) -> None:
        self.sections = [evidence.sections(piece, rank) for piece, rank in enumerate(ranks.tolist())]
        pulses = dict.fromkeys(Pulse.of(meter) for sections in self.sections for meter in sections.values())
        by_pulse = {pulse: language.automaton(pulse).tempered(weights.language) for pulse in pulses}

        self.joints: list[JointAutomaton | None] = []
        automata = []
        states = []
        for piece, (sections, steps) in enumerate(zip(self.sections, evidence.lengths.tolist(), strict=True)):
            conditions = evidence.conditions(piece)
            joint = None if conditions is None else _joint(by_pulse, sections, conditions, steps)
            self.joints.append(joint)
            automata.append(by_pulse[Pulse.of(sections[0])] if joint is None else _weighted(joint))
            states.append(_state_table(sections[0], joint))
        self.position, place, beat = pad_ragged(states, -1)[0].to(ranks.device).unbind(-1)  # each [B, S]
        batch = AutomatonBatch.of(automata, np.array(VALUES))

        # The weight of each state at each onset, and of each value at each step.
        log_place = _log_place(evidence, ranks, weights, place.clamp_min(0), beat.clamp_min(0))  # [B, T + 1, S]
        log_emit = _log_values(evidence, ranks, weights)  # [B, T, X]
        if evidence.corrected:
            log_place, log_emit = self._corrected(evidence.corrected, slips, log_place, log_emit)

        self.log_place = log_place

        # The first onset's weight goes on the initial state, and each later one's on the arcs that arrive at its place.
        batch = replace(batch, log_init=batch.log_init + log_place[:, 0])
        steps = log_emit.shape[1]
        target = batch.wiring.target.view(len(ranks), 1, -1) % batch.wiring.num_junctions  # [B, 1, A]
        log_cues = log_place[:, 1:].gather(-1, target.expand(-1, steps, -1))  # [B, T, A]
        if evidence.corrected:
            log_cues = log_cues + padded_cues(self.joints, steps, log_cues.shape[-1], log_cues)

        # The network has followed the tempo, so the trellis needs only one level of tempo.
        log_start = log_emit.new_zeros(len(ranks), 1)
        log_walk = log_emit.new_zeros(*evidence.intervals.shape, 1, 1)
        self.trellis = Trellis(batch, log_emit[..., None], log_start, log_walk, evidence.lengths, log_cues)

    def ticks(self, path: TrellisPath) -> Tensor:
        """[..., B, T + 1]: paths [..., B] as score times, which are the first place plus the values so far."""
        first = self.position.expand(*path.log_prob.shape, -1).gather(-1, path.states[..., :1])  # [..., B, 1]
        values = first.new_tensor(VALUES)[path.symbols.clamp_min(0)]  # [..., B, T], and 0 past the end
        return torch.cat([first, values], -1).cumsum(-1)

    def playing(self, ticks: Tensor) -> Trellis:
        """The trellis with only the paths that have the score times `ticks` [B, T + 1]. They differ in odd bars."""
        trellis = self.trellis
        bars = ticks.new_tensor([Pulse.of(sections[0]).bar_ticks for sections in self.sections])
        is_first_place = self.position == (ticks[:, 0] % bars)[:, None]  # [B, S]
        log_init = trellis.automata.log_init.masked_fill(~is_first_place, -torch.inf)

        is_own_value = ticks.diff()[..., None] == ticks.new_tensor(VALUES)  # [B, T, X]
        allowed = is_own_value | ~trellis.active[..., None]
        log_emit = trellis.log_emit.masked_fill(~allowed[..., None], -torch.inf)
        return replace(trellis, automata=replace(trellis.automata, log_init=log_init), log_emit=log_emit)

    @cached_property
    def tempered_marginals(self) -> tuple[Tensor, Tensor]:
        """The probabilities of each step's last state [B, T, S] and of its value [B, T, X], to `_DOUBT_POWER`."""
        # The posterior of an arc is the gradient of the log-likelihood in its `log_cues`.
        with torch.inference_mode(False), torch.enable_grad():
            tempered = map_tensors(lambda table: _DOUBT_POWER * table.detach(), self.trellis)
            tempered = replace(tempered, lengths=self.trellis.lengths.clone())
            assert tempered.log_cues is not None
            log_cues = tempered.log_cues.requires_grad_()
            (arcs,) = torch.autograd.grad(tempered.log_likelihood().sum(), log_cues)  # [B, T, A]

        wiring = self.trellis.automata.wiring
        target = wiring.target.view(len(arcs), -1) % wiring.num_junctions  # [B, A]
        symbol = wiring.symbol.view(len(arcs), -1) % wiring.num_symbols
        by_state = arcs @ one_hot(target, wiring.num_states).to(arcs)
        return by_state, arcs @ one_hot(symbol, wiring.num_symbols).to(arcs)

    def _corrected(
        self, corrected: Sequence[Conditions | None], slips: Slips | None, log_place: Tensor, log_emit: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`log_place` [B, T + 1, S] with its shifts and returns, and it and `log_emit` without what is too short."""
        place_rows = list(log_place.unbind())
        emit_rows = list(log_emit.unbind())
        for piece, (joint, conditions) in enumerate(zip(self.joints, corrected, strict=True)):
            if joint is None or conditions is None:
                continue
            own = place_rows[piece][:, : len(joint.position)]  # [T + 1, its states]
            if slips is not None:
                own = own.gather(1, torch.as_tensor(_shifted_states(joint, slips.shift[piece]), device=own.device))
                own = own + _RETURN_WEIGHT * own.new_tensor(slips.returns[piece, :, None] & (joint.position == 0))

            quarter_ticks = np.array([ticks_per_quarter(meter) for meter in joint.meters])
            on_grid = is_whole(joint.position / quarter_ticks[joint.meter_index], conditions.shortest)
            place_rows[piece] = pad(own + own.new_tensor(on_grid).log(), (0, log_place.shape[-1] - len(on_grid)))

            for first, meter in self.sections[piece].items():
                values_q = np.array(VALUES) / ticks_per_quarter(meter)
                is_long_enough = (values_q == 0) | (values_q >= 4 * (conditions.shortest or 0) - 1e-3)
                later = log_emit[piece, first:] + log_emit.new_tensor(is_long_enough).log()
                emit_rows[piece] = torch.cat([emit_rows[piece][:first], later])
        return torch.stack(place_rows), torch.stack(emit_rows)


@torch.no_grad()
def slips_of(evidence: HandsEvidence, ranks: Tensor, language: BarModel, weights: HandsWeights) -> Slips | None:
    """[B, T + 1]: the shifts and returns that the marks imply, in the metres `ranks` [B]. None if there is no mark."""
    if not any(conditions and conditions.marks for conditions in evidence.corrected):
        return None

    # The first reading knows the sections, but no mark within them.
    unmarked = [conditions and replace(conditions, marks=(), pickup_q=None) for conditions in evidence.corrected]
    decoder = Decoder(replace(evidence, corrected=tuple(unmarked)), ranks, language, weights, None)
    path = decoder.trellis.viterbi()
    position = decoder.position.gather(1, path.states.clamp_min(0)).cpu().numpy()  # [B, T + 1]
    states = path.states.cpu().numpy()
    symbols = path.symbols.cpu().numpy()
    log_place = decoder.log_place.cpu().numpy()
    log_value = _log_values(evidence, ranks, replace(weights, value=SLIP_VALUE_WEIGHT)).cpu().numpy()

    slips = Slips(np.zeros(position.shape, int), np.zeros(position.shape, bool))
    for piece, (conditions, sections) in enumerate(zip(evidence.corrected, decoder.sections, strict=True)):
        if conditions is None:
            continue
        known = dict.fromkeys(conditions.marks, 0)
        if (opening := first_position(conditions, sections[0], Pulse.of(sections[0]).bar_ticks)) is not None:
            known[0] = round(opening)

        pitches = evidence.outer_pitches(piece)
        for (first, stop), meter in zip(pairwise([*sections, len(pitches)]), sections.values(), strict=True):
            onsets = piece, slice(first, stop)
            steps = piece, slice(first, stop - 1)
            bar = Pulse.of(meter).bar_ticks
            reading = FirstReading(position[onsets], symbols[steps], log_value[steps], pitches[first:stop], bar)
            own = {onset - first: place for onset, place in known.items() if first <= onset < stop}
            slips.shift[onsets], slips.returns[onsets] = find_slips(reading, own)

        joint = decoder.joints[piece]
        assert joint is not None
        whole = piece, slice(len(pitches))
        slips.shift[whole] *= _is_misled(joint, log_place[whole], states[whole], slips.shift[whole])
    return slips


def _is_misled(joint: JointAutomaton, log_place: np.ndarray, states: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """[T + 1]: whether the networks' `log_place` [T + 1, S] favours the first reading's `states` in each onset's run.

    The first reading has no odd bar, so near one it goes against networks that are right, and these need no `shift`.
    """
    onsets = np.arange(len(states))
    mended = _shifted_states(joint, -shift)[onsets, states]
    run = np.cumsum(np.diff(shift, prepend=shift[0]) != 0)
    return np.bincount(run, log_place[onsets, states] - log_place[onsets, mended])[run] > 0


def _log_values(evidence: HandsEvidence, ranks: Tensor, weights: HandsWeights) -> Tensor:
    """[B, T, X]: the weight of each value at each step, from the timing and from the network."""
    rows = torch.arange(len(ranks), device=ranks.device)
    log_timing = _log_timing(evidence.intervals, evidence.period_s[rows, ranks], weights)
    return weights.timing * log_timing + weights.value * evidence.log_value[rows, ranks]


def _log_place(evidence: HandsEvidence, ranks: Tensor, weights: HandsWeights, place: Tensor, beat: Tensor) -> Tensor:
    """[B, T + 1, S]: the networks' weights of the states that have each `place` and `beat` class [B, S]."""
    rows = torch.arange(len(ranks), device=ranks.device)
    log_place = weights.place * evidence.log_place[rows, ranks].take_along_dim(place[:, None], -1)
    if evidence.log_beat is None:
        return log_place
    return log_place + weights.beat * evidence.log_beat[rows, ranks].take_along_dim(beat[:, None], -1)


def _joint(
    by_pulse: dict[Pulse, WeightedAutomaton], sections: dict[int, Meter], conditions: Conditions, steps: int
) -> JointAutomaton:
    automata = {}
    for meter in sections.values():
        pulse = Pulse.of(meter)
        automata[meter] = Metrical(
            by_pulse[pulse], np.array(pulse.places), pulse.bar_ticks, pulse.beat_ticks, TICKS // 2
        )
    return joint_automaton(automata, sections, conditions, steps)


def _weighted(joint: JointAutomaton) -> WeightedAutomaton:
    return WeightedAutomaton(ArcGraph(joint.arcs), joint.log_init, joint.log_arcs)


def _state_table(meter: Meter, joint: JointAutomaton | None) -> Tensor:
    """[S, 3]: each state's ticks in the bar, the index of that place, and the bar network's class for it."""
    tables = []
    for pulse in map(Pulse.of, (meter,) if joint is None else joint.meters):
        position = torch.tensor(pulse.places)
        tables.append(torch.stack([position, torch.arange(len(position)), beat_classes(position, pulse.beat_ticks)], 1))
    return torch.cat(tables)


def _shifted_states(joint: JointAutomaton, shift: np.ndarray) -> np.ndarray:
    """[T + 1, S]: for each state, the one of its metre that lies `shift` [T + 1] ticks later in the bar."""
    distinct, row = np.unique(shift, return_inverse=True)
    blocks = []
    first_state = 0
    for pulse in map(Pulse.of, joint.meters):
        later, _ = nearest_places(np.array(pulse.places) + distinct[:, None], pulse)
        blocks.append(first_state + later)
        first_state += len(pulse.places)
    return np.concatenate(blocks, 1)[row]


def _log_timing(intervals: Tensor, period_s: Tensor, weights: HandsWeights) -> Tensor:
    """[B, T, X]: the unnormalised log density of log(`intervals` [B, T]) under each value.

    `period_s` [B, T] is the local tempo, as the seconds for `TICKS` ticks.
    """
    played_s = intervals[..., None]
    expected_s = period_s[..., None] * intervals.new_tensor(VALUES[1:]) / TICKS  # [B, T, X - 1]

    # Student-t in e = log(played / expected): -(nu + 1) / 2 * log(1 + e^2 / (nu variance)) - log(variance) / 2.
    variance = weights.unevenness**2 + weights.jitter_s**2 / (expected_s * played_s)
    error = (played_s / expected_s).log()
    misfit = (error.square() / variance / _DEGREES_OF_FREEDOM).log1p()
    log_positive = -(_DEGREES_OF_FREEDOM + 1) / 2 * misfit - variance.log() / 2

    # A player is often much too late, and seldom much too early.
    log_hesitation = math.log(_HESITATION_DENSITY) - error / _MEAN_HESITATION
    log_positive = log_positive.where(error <= 0, log_positive.logaddexp(log_hesitation))

    # The value 0 joins two strikes of one chord, whose gap does not depend on the tempo.
    z_score = (played_s / _CHORD_GAP_S).log() / _CHORD_GAP_SPREAD
    log_zero = -0.5 * z_score.square() - math.log(_CHORD_GAP_SPREAD)
    return torch.cat([log_zero, log_positive], -1)
