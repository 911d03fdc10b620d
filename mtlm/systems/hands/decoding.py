"""Build the HMM that quantises a piano performance. Its states are places in the bar, and its arcs note values.

A path gives each onset t a place p_t and each interval a value x_t. With the factors w of `HandsWeights`, its log
weight is the sum over t of

    w.language * log P(x_t | p_t) + w.value * log_value[t, x_t] + w.timing * log P(interval_t | x_t, tempo_t)
    + w.place * log_place[t, p_t] + w.beat * log_beat[t, beat of p_t].

Shapes: B takes of up to T intervals (T + 1 onsets), P places in a bar, X `VALUES`, A arcs.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mtlm.inference import AutomatonBatch, Trellis
from mtlm.inference.ragged import pad_ragged
from mtlm.language.hands import BarModel
from mtlm.music.pulse import TICKS, VALUES, Pulse
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.keyboard.barring import beat_classes

# Set by hand.
_DEGREES_OF_FREEDOM = 4.0
"""Of the Student-t noise on the logarithm of an interval."""
_CHORD_GAP_S = 0.04
"""The median of the log-normal time between two strikes of one chord."""
_CHORD_GAP_SPREAD = 0.8
"""The standard deviation of its logarithm."""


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
    """

    language: float = 0.15
    place: float = 0.2
    beat: float = 0.15
    value: float = 0.8
    timing: float = 0.6
    unevenness: float = 0.11
    jitter_s: float = 0.018


def trellis_of(evidence: HandsEvidence, ranks: Tensor, language: BarModel, weights: HandsWeights) -> Trellis:
    """The HMM of each take in one of its metres. `ranks` [B] indexes the rows of `evidence.meters`."""
    batch = len(evidence)
    rows = torch.arange(batch, device=ranks.device)
    pulses = pulses_at(evidence, ranks)
    by_pulse = {pulse: language.automaton(pulse).tempered(weights.language) for pulse in dict.fromkeys(pulses)}
    automata = AutomatonBatch.of([by_pulse[pulse] for pulse in pulses], np.array(VALUES))

    # The weight of each place at each onset.
    log_place = weights.place * evidence.log_place[rows, ranks, :, : automata.wiring.num_states]  # [B, T + 1, P]
    if evidence.log_beat is not None:
        beats = [beat_classes(torch.tensor(pulse.places), pulse.beat_ticks) for pulse in pulses]
        beat_of_place = pad_ragged(beats)[0].to(rows.device)[:, None]  # [B, 1, P]
        log_place = log_place + weights.beat * evidence.log_beat[rows, ranks].take_along_dim(beat_of_place, -1)

    # The first onset's weight goes on the initial state, and each later one's on the arcs that arrive at its place.
    automata = replace(automata, log_init=automata.log_init + log_place[:, 0])
    target = automata.wiring.target.view(batch, 1, -1) % automata.wiring.num_junctions  # [B, 1, A]
    log_cues = log_place[:, 1:].gather(-1, target.expand(-1, log_place.shape[1] - 1, -1))  # [B, T, A]

    log_timing = _log_timing(evidence.intervals, evidence.period_s[rows, ranks], weights)
    log_emit = weights.timing * log_timing + weights.value * evidence.log_value[rows, ranks]  # [B, T, X]

    # The network has followed the tempo, so the trellis needs only one level of tempo.
    log_start = log_emit.new_zeros(batch, 1)
    log_walk = log_emit.new_zeros(*evidence.intervals.shape, 1, 1)
    return Trellis(automata, log_emit[..., None], log_start, log_walk, evidence.lengths, log_cues)


def pulses_at(evidence: HandsEvidence, ranks: Tensor) -> list[Pulse]:
    """The beat structure of each take's metre of rank `ranks` [B]."""
    return [Pulse.of(meters[rank]) for meters, rank in zip(evidence.meters, ranks.tolist(), strict=True)]


def _log_timing(intervals: Tensor, period_s: Tensor, weights: HandsWeights) -> Tensor:
    """[B, T, X]: the unnormalised log density of log(`intervals` [B, T]) under each value.

    `period_s` [B, T] is the local tempo, as the seconds for `TICKS` ticks.
    """
    played_s = intervals[..., None]
    expected_s = period_s[..., None] * intervals.new_tensor(VALUES[1:]) / TICKS  # [B, T, X - 1]

    # Student-t in e = log(played / expected): -(nu + 1) / 2 * log(1 + e^2 / (nu variance)) - log(variance) / 2.
    variance = weights.unevenness**2 + weights.jitter_s**2 / (expected_s * played_s)
    misfit = ((played_s / expected_s).log().square() / variance / _DEGREES_OF_FREEDOM).log1p()
    log_positive = -(_DEGREES_OF_FREEDOM + 1) / 2 * misfit - variance.log() / 2

    # The value 0 joins two strikes of one chord, whose gap does not depend on the tempo.
    z_score = (played_s / _CHORD_GAP_S).log() / _CHORD_GAP_SPREAD
    log_zero = -0.5 * z_score.square() - math.log(_CHORD_GAP_SPREAD)
    return torch.cat([log_zero, log_positive], -1)
