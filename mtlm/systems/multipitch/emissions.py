"""From a network's log odds to the weight of each state of each key in each frame."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad, softplus

from mtlm.inference.ragged import inside
from mtlm.systems.multipitch.evidence import CERTAIN, MultipitchEvidence

_HOP_S = 0.02
"""The hop at which `Weights` are stated. They are scaled to others, so that a second of evidence counts the same."""

_MOST_SCALE = 2.0
"""A longer frame still gives one verdict on sounding, which must not outweigh that on an onset."""

_ATTACK_S = 0.04
"""An attack shows this far to either side of its peak."""

_RISE_S = 0.1
_OFF_PEAK = 4.0
"""A strike beside a peak of the onsets costs at least this: enough that no attack counts twice, but not infinite."""

_PARTIALS = (12, 19)
"""Semitones from a note up to the partials that are most often taken for notes."""

_MOST_CELLS = 2**21
"""Pieces times keys times frames that are weighed at once, which bounds the working memory."""


class Weights(NamedTuple):
    """How log odds become the chain's emissions.

    Attributes:
        onset, sounding, release: multiply those log odds. Frames repeat their evidence, so `sounding` is under 1.
        onset_credit, release_credit: the odds already hold the rarity of an event, which the chain charges again.
        sounding_credit: added to the log odds of sounding.
        sounding_alone: takes the place of `sounding` where there are no onsets to pay for a note.
        rise: what a strike gains where the probability of sounding rises from 0 to 1.
        shadow: what it loses where a key an octave or a twelfth below is surely struck too.
        confidence: the logistic weights of `confidence_cues`.
        peak: those of `peak_cues`, which give the log odds of a note by its sound alone.
        context: multiplies what `NoteContext` adds to the log odds of a strike.
    """

    onset: float
    onset_credit: float
    sounding: float
    sounding_credit: float
    sounding_alone: float
    release: float
    release_credit: float
    rise: float
    shadow: float
    confidence: tuple[float, ...]
    peak: tuple[float, ...]
    context: float


PIANO_WEIGHTS = Weights(
    3.0, 5.5, 0.3, 0.0, 0.3, 0.6, 2.0, 3.0, 3.0, (0.33, 0.34, 0.98, -0.46, -3.51), (0.03, 0.79, 0.68, -0.58), 0.6
)
"""For our piano model, from `experiments/training/tune_multipitch.py` and `calibrate_multipitch.py`."""

GENERAL_WEIGHTS = Weights(
    5.0, 3.0, 0.6, 0.8, 4.0, 0.5, 1.5, 6.0, 4.0, (-1.1, 1.39, 4.6, -1.34, -4.49), (-2.27, 2.73, 7.61, -2.56), 0.4
)
"""For any network, from `experiments/analysis/compare_basic_pitch.py` and `calibrate_multipitch.py`."""


def attack_frames(hop_s: float) -> int:
    """How many frames to either side of a strike its attack shows."""
    return round(_ATTACK_S / hop_s)


def by_key(odds: Tensor, lengths: Tensor) -> Tensor:
    """`odds` [B, T, keys] as finite log odds [B, keys, T] that say no past each piece's end."""
    odds = odds.to(torch.promote_types(odds.dtype, torch.float32)).mT.clamp(-CERTAIN, CERTAIN)
    return odds.where(inside(lengths, odds.shape[-1])[:, None], -CERTAIN).contiguous()


def chain_emissions(evidence: MultipitchEvidence, weights: Weights) -> Tensor:
    """The log weight [B, keys, T, 4] of each state of `NoteChain`, against 0 for `OFF`."""
    return _in_stretches(lambda part: _chain_emissions(part, weights), evidence)


def _chain_emissions(evidence: MultipitchEvidence, weights: Weights) -> Tensor:
    scale, odds = evidence.hop_s / _HOP_S, by_key(evidence.sounding, evidence.lengths)
    weight = weights.sounding_alone if evidence.onset is None else weights.sounding
    sounding = weight * min(scale, _MOST_SCALE) * (odds + weights.sounding_credit)
    nothing = sounding.new_zeros(()).expand_as(sounding)
    if evidence.onset is None:
        return torch.stack([nothing, sounding, sounding, nothing], -1)
    onset, reach = by_key(evidence.onset, evidence.lengths), attack_frames(evidence.hop_s)
    # The chain's charge for an event follows the hop, and so do the credits.
    strike = weights.onset * onset + (weights.onset_credit - math.log(scale))
    rise, shadow = _rise_and_shadow(odds, onset, evidence.hop_s)
    strike = strike + weights.rise * rise - weights.shadow * shadow
    strike = _at_peaks(strike, onset, reach, inside(evidence.lengths, odds.shape[-1])[:, None])
    # A note that sounds in the first frame may have been struck before it.
    strike = torch.cat([strike[..., :1].logaddexp(sounding[..., :1]), strike[..., 1:]], -1)
    release = nothing if evidence.release is None else weights.release * by_key(evidence.release, evidence.lengths)
    return torch.stack([nothing, strike, sounding, release + (weights.release_credit - math.log(scale))], -1)


def lone_emissions(evidence: MultipitchEvidence) -> Tensor:
    """`chain_emissions` for frames that are decided alone: struck or sounding where the odds are over even."""
    sounding = by_key(evidence.sounding, evidence.lengths)
    nothing, strike = torch.zeros_like(sounding), torch.full_like(sounding, -CERTAIN)
    if evidence.onset is not None:
        onset = by_key(evidence.onset, evidence.lengths)
        strike = _at_peaks(
            onset, onset, attack_frames(evidence.hop_s), inside(evidence.lengths, onset.shape[-1])[:, None]
        )
        # A note that begins between two frames already half sounds in the first.
        sounding = sounding - 2 * CERTAIN * pad(strike[..., 1:] > 0, (0, 1))
    return torch.stack([nothing, strike + sounding.relu(), sounding, nothing - CERTAIN], -1)


def strike_cues(evidence: MultipitchEvidence) -> Tensor:
    """[B, keys, T, 3]: the onset's log odds as `by_key` gives them, its rise and its shadow."""

    def cues(part: MultipitchEvidence) -> Tensor:
        assert part.onset is not None
        onset = by_key(part.onset, part.lengths)
        return torch.stack([onset, *_rise_and_shadow(by_key(part.sounding, part.lengths), onset, part.hop_s)], -1)

    return _in_stretches(cues, evidence)


def _in_stretches(weigh: Callable[[MultipitchEvidence], Tensor], evidence: MultipitchEvidence) -> Tensor:
    """`weigh(evidence)` [B, keys, T, n], a stretch of frames at a time. It may look as far as a strike's cues do."""
    pieces, frames, keys = evidence.sounding.shape
    margin = 2 * attack_frames(evidence.hop_s) + math.ceil(_RISE_S / evidence.hop_s)
    size = max(8 * margin, _MOST_CELLS // (pieces * keys))
    if frames <= size:
        return weigh(evidence)
    known = {name: odds for name in ("sounding", "onset", "release") if (odds := getattr(evidence, name)) is not None}
    for start in range(0, frames, size):
        first = max(0, start - margin)
        cut = {name: odds[:, first : start + size + margin] for name, odds in known.items()}
        part = weigh(replace(evidence, lengths=evidence.lengths - first, **cut))[:, :, start - first :][:, :, :size]
        if not start:
            whole = part.new_empty(pieces, keys, frames, part.shape[-1])
        whole[:, :, start : start + size] = part
    return whole


def _rise_and_shadow(sounding: Tensor, onset: Tensor, hop_s: float) -> tuple[Tensor, Tensor]:
    """The rise and the shadow [B, keys, T] in log odds from `by_key`.

    The rise is the mean probability of sounding just after a frame, less its lowest around it. The shadow is the
    greatest probability that a key is struck about then, of which this key is a partial.
    """
    reach, ahead, probability = attack_frames(hop_s), max(1, round(_RISE_S / hop_s)), sounding.sigmoid()
    lowest = -max_pool1d(-pad(probability, (reach, reach)), 2 * reach + 1, 1)
    keys, struck = onset.shape[1], _nearby(onset, reach).sigmoid()
    return (
        avg_pool1d(pad(probability[..., 1:], (0, ahead)), ahead, 1) - lowest,
        torch.maximum(*(pad(struck, (0, 0, step, 0))[:, :keys] for step in _PARTIALS)),
    )


def _nearby(values: Tensor, reach: int) -> Tensor:
    """The greatest of `values` [B, keys, T] within `reach` frames."""
    return max_pool1d(values, 2 * reach + 1, 1, reach)


def peaks(onset: Tensor, reach: int) -> Tensor:
    """Where `onset` [B, keys, T] is greatest within `reach` frames. On a plateau, that is the first frame."""
    if not reach:
        return torch.ones_like(onset, dtype=torch.bool)
    greatest = max_pool1d(pad(onset.detach(), (reach, reach), value=-math.inf), reach, 1)
    return (onset > greatest[..., : onset.shape[-1]]) & (onset >= greatest[..., reach + 1 :])


def _at_peaks(strike: Tensor, onset: Tensor, reach: int, active: Tensor) -> Tensor:
    """`strike` at the peaks of `onset`, and elsewhere less than 0."""
    elsewhere = strike - softplus(_nearby(strike.where(active, -math.inf), reach)) - _OFF_PEAK
    return strike.where(peaks(onset, reach), elsewhere)
