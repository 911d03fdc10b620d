"""Verses and choruses that return share their evidence.

A first pass gives each tatum's posterior over pitches. Two beats are *returns* of each other as far as
those posteriors agree over the bars around them. Each tatum then gets the mean posterior of its returns as a further
prior, on its pitch and on whether a note starts: one round of belief propagation between them. Pitches are relative to
the key, so a chorus that returns a semitone higher counts too.

Shapes: B songs of up to T tatums or N beats, P columns of the evidence, of which the last is the rest.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import inside
from mtlm.language.melody import MelodyModel
from mtlm.language.melody.tables import TATUMS_PER_QUARTER
from mtlm.observation.singing.trust import trust_where
from mtlm.systems.singing.evidence import SingingEvidence, at_starts
from mtlm.systems.singing.problem import MelodyProblem

# Chosen on the songs of docs/songs.md.
_CONTEXT_BEATS = 12
"""The beats on each side over which two places are compared, under a triangular window."""
_LIKENESS, _SHARPNESS = 0.65, 20.0
"""A return weighs exp(_SHARPNESS * (likeness - _LIKENESS)), against 1 for there being none."""
_PITCH_NATS_PER_S = 16.0
"""The power on the returns' distribution of pitches, for each second."""
_PITCH_FLOOR = 0.2
"""Added to each pitch's probability there, as a return may be varied."""
_USUAL_AGREEMENT = 0.7
"""A pitch with more than this share of the returns' singing gains against a rest."""
_USUAL_START = 0.4
"""A note gains by starting at a tatum if more than this share of the returns have one start there."""

# Set by hand.
_LEAST_LAG_BEATS = 8
_SILENT_TATUMS = 2.0
"""Added to the sung tatums that are compared, so that two silences are not alike."""
BEATS_AT_ONCE = 1536
"""Returns are sought within parts of this length, as their number grows with its square."""


def with_returns(evidence: SingingEvidence, language: MelodyModel) -> SingingEvidence:
    """`evidence` from `gather_evidence`, with what each tatum's returns say of it."""
    assert evidence.frames is not None and evidence.frames.in_mix is not None and evidence.edges is not None
    with torch.no_grad():
        problem = MelodyProblem.of(evidence, language).tempered(1)
        covers, opens = problem.bar_chain().marginals(problem.weights())
        is_in_song = inside(evidence.lengths, covers.shape[1])  # [B, T]

        # What each tatum has to tell: its pitches, whether a note starts, and 1 for being there.
        starts = opens[..., :-1].sum(-1, keepdim=True)
        own = torch.cat([covers[..., :-1], starts, torch.ones_like(starts)], -1)  # [B, T, P + 1]
        own = own.nan_to_num(0) * is_in_song.unsqueeze(-1)

        size = BEATS_AT_ONCE * TATUMS_PER_QUARTER
        parts = zip(own.split(size, 1), is_in_song.split(size, 1), strict=True)
        shared = torch.cat([_mean_of_returns(*part) for part in parts], 1).to(evidence.log_likelihood)
    pitches, starts, weight = shared.split([shared.shape[-1] - 2, 1, 1], -1)

    usual = _USUAL_AGREEMENT * pitches.sum(-1, keepdim=True)
    log_ratio = ((pitches + _PITCH_FLOOR) / (usual + _PITCH_FLOOR)).log()
    gain = _PITCH_NATS_PER_S * evidence.frames.seconds.unsqueeze(-1) * log_ratio

    trust = trust_where(evidence.frames.in_mix.unsqueeze(-1), gain.dtype)
    start_gain = (trust.return_gain * (starts - _USUAL_START * weight)).expand_as(gain)

    # The rest's column gains nothing.
    log_likelihood = evidence.log_likelihood + pad(gain, (0, 1))
    edges = evidence.edges + at_starts(pad(start_gain, (0, 1)))
    return replace(evidence, log_likelihood=log_likelihood, edges=edges)


def _mean_of_returns(tatums: Tensor, is_in_song: Tensor) -> Tensor:
    """The weighted sum over each tatum's returns of `tatums` [B, T, P + 1].

    All but the last two columns are pitches, by which the returns are found.
    """
    length = tatums.shape[1]
    beats = pad(tatums, (0, 0, 0, -length % TATUMS_PER_QUARTER)).unflatten(1, (-1, TATUMS_PER_QUARTER))
    weights = return_weights(beats[..., :-2], is_in_song[:, ::TATUMS_PER_QUARTER])
    return (weights @ beats.flatten(2)).view_as(beats).flatten(1, 2)[:, :length]


def return_weights(beats: Tensor, is_in_song: Tensor) -> Tensor:
    """[B, N, N]: how far each beat is a return of each other. A row adds up to under 1.

    `beats` [B, N, 4, pitches] are the probabilities of each tatum's pitches, and `is_in_song` is [B, N].
    """
    pitches = beats.flatten(2)  # [B, N, 4 pitches]

    # The likeness [B, N, N] is the Bhattacharyya overlap of the sung pitches, over the mean number of sung tatums.
    sung = pitches.sum(-1)
    both_in_song = is_in_song[:, :, None] & is_in_song[:, None]
    overlap = _along_diagonals(pitches.sqrt() @ pitches.sqrt().mT)
    total = _along_diagonals(both_in_song * (sung[:, :, None] + sung[:, None]) / 2)
    likeness = overlap / (total + _SILENT_TATUMS)

    beat = torch.arange(beats.shape[1], device=beats.device)
    is_far_enough = (beat[:, None] - beat).abs() >= _LEAST_LAG_BEATS
    weights = (_SHARPNESS * (likeness - _LIKENESS)).exp() * is_far_enough * both_in_song
    return weights / (1 + weights.sum(-1, keepdim=True))


def _along_diagonals(pairs: Tensor) -> Tensor:
    """Entry [i, j] is the sum of `pairs` [B, N, N] at [i + k, j + k], under a triangular window over k."""
    size = pairs.shape[-1]
    padded = pad(pairs, (_CONTEXT_BEATS,) * 4)
    total = torch.zeros_like(pairs)
    for first in range(2 * _CONTEXT_BEATS + 1):
        weight = 1 - abs(first - _CONTEXT_BEATS) / (_CONTEXT_BEATS + 1)
        total.add_(padded[:, first : first + size, first : first + size], alpha=weight)
    return total
