"""The emission scores of the note chain, from a network's frame, onset and release log odds.

Each key has four states in each frame. With the names of `Weights`, and at a hop of 20 ms, their log weights are

    OFF      0
    STRIKE   onset * onset odds + onset_credit + rise * RISE - shadow * SHADOW, and below 0 away from an onset peak
    ON       sounding * (frame odds + sounding_credit)
    RELEASE  release * release odds + release_credit

RISE is how much the probability of sounding goes up at the frame. SHADOW is the probability of an onset an octave or
a twelfth below, of whose note this key would be a partial.

Shapes: B pieces, T frames, and keys that are consecutive semitones.
"""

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

# Set by hand.
_MOST_SCALE = 2.0
"""The most that a long hop multiplies the frame odds by, so that they do not outweigh the onset odds."""
_ATTACK_S = 0.04
"""How far an attack extends to either side of its peak."""
_RISE_S = 0.1
"""The time after a frame over which the rise averages the probability of sounding."""
_OFF_PEAK = 4.0
"""The least cost of a strike beside an onset peak, in nats: enough that no attack counts twice, but not infinite."""

_PARTIALS = (12, 19)
"""Semitones from a note up to its second and third partials, which are most often taken for notes."""

_MOST_CELLS = 2**21
"""Pieces times keys times frames that are computed at once, which bounds the working memory."""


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
        peak: those of `peak_cues`, which give the log odds of a note from the audio alone.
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
    onset=3.0,
    onset_credit=5.5,
    sounding=0.3,
    sounding_credit=0.0,
    sounding_alone=0.3,
    release=0.6,
    release_credit=2.0,
    rise=3.0,
    shadow=3.0,
    confidence=(2.07, 0.36, 2.22, -0.31, -3.76, 1.01, 2.18, 0.48, 0.14, 0.14, 1.68),
    peak=(0.03, 0.79, 0.68, -0.58),
    context=0.6,
)
"""For our piano model, from `experiments/training/tune_multipitch.py` and `calibrate_multipitch.py`."""

GENERAL_WEIGHTS = Weights(
    onset=5.0,
    onset_credit=3.0,
    sounding=0.6,
    sounding_credit=0.8,
    sounding_alone=4.0,
    release=0.5,
    release_credit=1.5,
    rise=6.0,
    shadow=4.0,
    confidence=(-1.1, 1.39, 4.6, -1.34, -4.49),
    peak=(-2.27, 2.73, 7.61, -2.56),
    context=0.4,
)
"""For any network, from `experiments/analysis/compare_basic_pitch.py` and `calibrate_multipitch.py`."""


def attack_frames(hop_s: float) -> int:
    """How many frames an attack extends to either side of its peak."""
    return round(_ATTACK_S / hop_s)


def by_key(odds: Tensor, lengths: Tensor) -> Tensor:
    """`odds` [B, T, keys] as finite log odds [B, keys, T], in at least float32, and `-CERTAIN` past `lengths` [B]."""
    dtype = torch.promote_types(odds.dtype, torch.float32)
    odds = odds.to(dtype).mT.clamp(-CERTAIN, CERTAIN)
    active = inside(lengths, odds.shape[-1])[:, None]  # [B, 1, T]
    return odds.where(active, -CERTAIN).contiguous()


def chain_emissions(evidence: MultipitchEvidence, weights: Weights) -> Tensor:
    """The log weight [B, keys, T, 4] of each state of `NoteChain`, against 0 for `OFF`."""
    return _in_chunks(lambda chunk: _chain_emissions(chunk, weights), evidence)


def _chain_emissions(evidence: MultipitchEvidence, weights: Weights) -> Tensor:
    """`chain_emissions` of one chunk. Each score below is [B, keys, T]."""
    scale = evidence.hop_s / _HOP_S
    frame_odds = by_key(evidence.sounding, evidence.lengths)
    frame_weight = weights.sounding_alone if evidence.onset is None else weights.sounding
    sounding = frame_weight * min(scale, _MOST_SCALE) * (frame_odds + weights.sounding_credit)
    zero = sounding.new_zeros(()).expand_as(sounding)
    if evidence.onset is None:
        return torch.stack([zero, sounding, sounding, zero], -1)

    # The chain's probability of an event in a frame grows with the hop, so the credits fall by log(scale).
    onset = by_key(evidence.onset, evidence.lengths)
    strike = weights.onset * onset + (weights.onset_credit - math.log(scale))
    rise, shadow = _rise_and_shadow(frame_odds, onset, evidence.hop_s)
    strike = strike + weights.rise * rise - weights.shadow * shadow
    strike = _at_peaks(strike, onset, evidence)

    # A note that sounds in the first frame may have been struck before it.
    first_strike = strike[..., :1].logaddexp(sounding[..., :1])
    strike = torch.cat([first_strike, strike[..., 1:]], -1)

    release = zero if evidence.release is None else weights.release * by_key(evidence.release, evidence.lengths)
    release = release + (weights.release_credit - math.log(scale))
    return torch.stack([zero, strike, sounding, release], -1)


def lone_emissions(evidence: MultipitchEvidence) -> Tensor:
    """Emissions [B, keys, T, 4] for decoding each frame alone: struck or sounding where the log odds are above 0."""
    sounding = by_key(evidence.sounding, evidence.lengths)
    zero = torch.zeros_like(sounding)
    strike = torch.full_like(sounding, -CERTAIN)
    if evidence.onset is not None:
        onset = by_key(evidence.onset, evidence.lengths)
        strike = _at_peaks(onset, onset, evidence)
        # A note that begins between two frames half sounds in the first, which must not become a note of its own.
        before_strike = pad(strike[..., 1:] > 0, (0, 1))
        sounding = sounding - 2 * CERTAIN * before_strike
    return torch.stack([zero, strike + sounding.relu(), sounding, zero - CERTAIN], -1)


def strike_cues(evidence: MultipitchEvidence) -> Tensor:
    """[B, keys, T, 3]: the onset's log odds as `by_key` gives them, its rise and its shadow."""

    def cues(chunk: MultipitchEvidence) -> Tensor:
        assert chunk.onset is not None
        onset = by_key(chunk.onset, chunk.lengths)
        rise, shadow = _rise_and_shadow(by_key(chunk.sounding, chunk.lengths), onset, chunk.hop_s)
        return torch.stack([onset, rise, shadow], -1)

    return _in_chunks(cues, evidence)


def _in_chunks(compute: Callable[[MultipitchEvidence], Tensor], evidence: MultipitchEvidence) -> Tensor:
    """`compute(evidence)` [B, keys, T, n], a chunk of frames at a time, with the margins that a strike's cues need."""
    pieces, frames, keys = evidence.sounding.shape
    margin = 2 * attack_frames(evidence.hop_s) + math.ceil(_RISE_S / evidence.hop_s)
    size = max(8 * margin, _MOST_CELLS // (pieces * keys))  # The margins add at most a quarter to the work.
    if frames <= size:
        return compute(evidence)

    fields = {name: odds for name in ("sounding", "onset", "release") if (odds := getattr(evidence, name)) is not None}
    for start in range(0, frames, size):
        first = max(0, start - margin)
        cut = {name: odds[:, first : start + size + margin] for name, odds in fields.items()}
        part = compute(replace(evidence, lengths=evidence.lengths - first, **cut))
        part = part[:, :, start - first :][:, :, :size]  # without the margins
        if not start:
            whole = part.new_empty(pieces, keys, frames, part.shape[-1])
        whole[:, :, start : start + size] = part
    return whole


def _rise_and_shadow(sounding: Tensor, onset: Tensor, hop_s: float) -> tuple[Tensor, Tensor]:
    """The rise, from -1 to 1, and the shadow, from 0 to 1. They and the log odds given are all [B, keys, T].

    The rise is the mean probability of sounding just after a frame, less its lowest around it. The shadow is the
    greatest probability that a key is struck about then, of which this key is a partial.
    """
    reach = attack_frames(hop_s)
    ahead = max(1, round(_RISE_S / hop_s))
    keys = onset.shape[1]

    probability = sounding.sigmoid()
    lowest_around = -max_pool1d(-pad(probability, (reach, reach)), 2 * reach + 1, 1)
    struck = _sliding_max(onset, reach).sigmoid()
    rise = avg_pool1d(pad(probability[..., 1:], (0, ahead)), ahead, 1) - lowest_around

    struck_below = [pad(struck, (0, 0, semitones, 0))[:, :keys] for semitones in _PARTIALS]
    return rise, torch.maximum(*struck_below)


def _sliding_max(values: Tensor, reach: int) -> Tensor:
    """The greatest of `values` [B, keys, T] within `reach` frames."""
    return max_pool1d(values, 2 * reach + 1, 1, reach)


def peaks(onset: Tensor, reach: int) -> Tensor:
    """Where `onset` [B, keys, T] is greatest within `reach` frames. On a plateau, that is the first frame."""
    if not reach:
        return torch.ones_like(onset, dtype=torch.bool)
    greatest = max_pool1d(pad(onset.detach(), (reach, reach), value=-math.inf), reach, 1)  # [B, keys, T + reach + 1]
    before = greatest[..., : onset.shape[-1]]
    after = greatest[..., reach + 1 :]
    return (onset > before) & (onset >= after)


def _at_peaks(strike: Tensor, onset: Tensor, evidence: MultipitchEvidence) -> Tensor:
    """The scores `strike` [B, keys, T] at the peaks of `onset`, and elsewhere lowered to `-_OFF_PEAK` or less."""
    reach = attack_frames(evidence.hop_s)
    active = inside(evidence.lengths, strike.shape[-1])[:, None]  # [B, 1, T]
    off_peak = strike - softplus(_sliding_max(strike.where(active, -math.inf), reach)) - _OFF_PEAK
    return strike.where(peaks(onset, reach), off_peak)
