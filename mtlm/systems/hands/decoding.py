"""The evidence and the language model as one trellis, whose states are the places in the bar."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mtlm.inference import AutomatonBatch, Trellis
from mtlm.inference.ragged import pad_ragged
from mtlm.language.hands import BarModel
from mtlm.music.pulse import TICKS, VALUES, Pulse
from mtlm.networks.hands.bars import OFF_BEAT
from mtlm.systems.hands.evidence import HandsEvidence

_FREEDOM = 4.0
"""Of the Student-t noise on an interval."""
_APART_S, _APART_SPREAD = 0.04, 0.8
"""The log-normal time between two strikes of one chord."""


@dataclass(frozen=True)
class HandsWeights:
    """The powers to which the sources of evidence are raised, and how freely a pianist is taken to play.

    Args:
        language: of the language model.
        place, value: of the network's beliefs about each onset's place in the bar, and each interval's value.
        beat: of the bar network's beliefs about each onset's beat.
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
    """Each take under its metre of rank `ranks` [B]."""
    rows = torch.arange(len(evidence), device=ranks.device)
    pulses = [Pulse.of(meters[rank]) for meters, rank in zip(evidence.meters, ranks.tolist(), strict=True)]
    models = {pulse: language.automaton(pulse).tempered(weights.language) for pulse in dict.fromkeys(pulses)}
    automata = AutomatonBatch.of([models[pulse] for pulse in pulses], np.array(VALUES))
    log_place = weights.place * evidence.log_place[rows, ranks, :, : automata.wiring.num_states]
    if evidence.log_beat is not None:
        beats = pad_ragged([torch.tensor(_beats(pulse)) for pulse in pulses])[0].to(rows.device)[:, None]
        log_place = log_place + weights.beat * evidence.log_beat[rows, ranks].take_along_dim(beats, -1)
    target = automata.wiring.target.view(len(rows), 1, -1) % automata.wiring.num_junctions
    log_cues = log_place[:, 1:].gather(-1, target.expand(-1, log_place.shape[1] - 1, -1))

    log_timing = _log_timing(evidence.intervals, evidence.period_s[rows, ranks], weights)
    log_emit = weights.timing * log_timing + weights.value * evidence.log_value[rows, ranks]
    # The network has followed the tempo, so the trellis needs only one level.
    level, walk = log_emit.new_zeros(len(rows), 1), log_emit.new_zeros(*evidence.intervals.shape, 1, 1)
    automata = replace(automata, log_init=automata.log_init + log_place[:, 0])
    return Trellis(automata, log_emit[..., None], level, walk, evidence.lengths, log_cues)


def _beats(pulse: Pulse) -> list[int]:
    """The beat at each place, or `OFF_BEAT`."""
    return [
        OFF_BEAT if place % pulse.beat_ticks else min(place // pulse.beat_ticks, OFF_BEAT) for place in pulse.places
    ]


def _log_timing(intervals: Tensor, period_s: Tensor, weights: HandsWeights) -> Tensor:
    """[B, T, X]: the density of each interval's logarithm under each value, at the tempo `period_s` [B, T]."""
    played, expected = intervals[..., None], period_s[..., None] * intervals.new_tensor(VALUES[1:]) / TICKS
    variance = weights.unevenness**2 + weights.jitter_s**2 / (expected * played)
    misfit = ((played / expected).log().square() / variance / _FREEDOM).log1p()
    joined = -0.5 * ((played / _APART_S).log() / _APART_SPREAD).square() - math.log(_APART_SPREAD)
    return torch.cat([joined, -(_FREEDOM + 1) / 2 * misfit - variance.log() / 2], -1)
