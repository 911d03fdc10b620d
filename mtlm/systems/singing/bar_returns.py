"""A passage that returns has its bar lines at the same places, so the returns say where a song has an odd bar.

Each beat votes with its returns. A return that lies k beats from a whole number of bars asks for bar lines that are
shifted by k. That joins the phases of sections that are far apart, so a beam search takes the place of Viterbi.

Shapes: N beats, V votes, S sections, F phases, K paths. Everything is on the CPU.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.language.melody.tables import TATUMS_PER_QUARTER
from mtlm.systems.singing.repeats import BEATS_AT_ONCE, return_weights
from mtlm.systems.singing.song import Voice

# Set by hand.
_PITCH_SPREAD = 0.7
"""Semitones. Each frame's f0 is blurred by so much, as no note has been decoded yet."""
_LEAST_WEIGHT = 0.05
"""A lighter return has no vote."""
_BREATH_BEATS = 1.5
"""The shortest silence that may hold an odd bar."""
_LEAST_MAJORITY = 16.0
"""Of the votes that reach across a breath, those for a shift must lead by so much."""
_NEAR_BEST = 0.9
"""Among the breaths with this share of the greatest lead, the longest is taken."""
_BEAM = 16
"""The paths that are kept for each phase."""


class Votes(NamedTuple):
    """Pairs [V] of beats that are returns of each other."""

    earlier_s: Tensor
    later_s: Tensor
    shift: Tensor
    """The phases by which the later beat's bar lines must lie after the earlier one's."""
    weight: Tensor
    """Under 2, as each of the two beats has less than 1 to give."""


def find_votes(voice: Voice, beat_s: Tensor, beats_in_bar: int, points_per_beat: int) -> Votes:
    """The votes of the first `BEATS_AT_ONCE` of `beat_s` [N], for bars whose phases lie `points_per_beat` to a beat."""
    beat_s = beat_s[: BEATS_AT_ONCE + 1]
    pitches = _pitches_by_beat(voice, beat_s)[None]
    weights = return_weights(pitches, pitches.new_ones(pitches.shape[:2], dtype=torch.bool))[0]

    weights = (weights + weights.T).triu()
    earlier, later = (weights > _LEAST_WEIGHT).nonzero().T
    shift = (later - earlier) % beats_in_bar * points_per_beat
    return Votes(beat_s[earlier], beat_s[later], shift, weights[earlier, later].double())


def _pitches_by_beat(voice: Voice, beat_s: Tensor) -> Tensor:
    """[N - 1, 4, 128]: the share of each tatum that is sung near each MIDI number."""
    parts = torch.arange(TATUMS_PER_QUARTER) / TATUMS_PER_QUARTER
    line_s = torch.cat([(beat_s[:-1, None] + beat_s.diff()[:, None] * parts).flatten(), beat_s[-1:]])
    tatum = torch.bucketize(voice.even.time_s, line_s)  # 0 before the first line
    frames = torch.bincount(tatum, minlength=len(line_s) + 1)

    pitch, _, probability, _ = voice.candidates.float().T
    nearest = pitch.round().long().clamp(0, 127)
    shares = pitch.new_zeros(len(frames), 128).index_put_((tatum, nearest), probability / frames[tatum], True)

    number = torch.arange(128)
    blur = (-0.5 * ((number[:, None] - number) / _PITCH_SPREAD).square()).softmax(-1).to(shares)
    return (shares[1:-1] @ blur).unflatten(0, (-1, TATUMS_PER_QUARTER))


def odd_bar_at(votes: Votes, gap_s: Tensor, gap_beats: Tensor) -> Tensor:
    """[0 or 1]: the breath in which the votes want the bar lines to move, if any.

    The gaps between sung frames have their middles at `gap_s`, and last `gap_beats`.
    """
    is_breath = gap_beats > _BREATH_BEATS
    breath_s, breath_beats = gap_s[is_breath], gap_beats[is_breath]
    is_across = (votes.earlier_s < breath_s[:, None]) & (votes.later_s > breath_s[:, None])  # [breaths, V]
    majority = is_across.double() @ votes.weight.where(votes.shift > 0, -votes.weight)
    if not (majority > _LEAST_MAJORITY).any():
        return breath_s[:0]
    is_likely = majority > _NEAR_BEST * majority.max()
    return breath_s[(breath_beats * is_likely).argmax()][None]


def agreeing_phases(votes: Votes, cut_s: Tensor, scores: Tensor, log_trans: Tensor) -> tuple[Tensor, Tensor]:
    """Paths [K, S] of the phases of the sections between the times `cut_s` [S - 1], and their totals [K], best first.

    A total adds their own `scores` [S, F], `log_trans` [F, F] from each to the next, and a nat for each vote it meets.
    """
    sections, phases = scores.shape
    pairs = scores.new_zeros(sections, sections, phases)  # [later section, earlier section, shift]
    places = torch.bucketize(votes.later_s, cut_s), torch.bucketize(votes.earlier_s, cut_s), votes.shift
    pairs.index_put_(places, votes.weight, accumulate=True)

    # A return within one section is met in any phase, if it is whole bars away. That counts between metres.
    scores = scores + pairs[..., 0].diagonal()[:, None]

    phase = torch.arange(phases)
    paths, totals = phase[:, None], scores[0]  # [K, sections so far], [K]
    for section in range(1, sections):
        shifts = (phase - paths.unsqueeze(-1)) % phases  # [K, sections so far, F]
        met = pairs[section, torch.arange(section)[:, None], shifts].sum(1)
        extended = totals[:, None] + log_trans[paths[:, -1]] + scores[section] + met  # [K, F]

        # Each phase keeps its own best paths, so that with no votes this is Viterbi.
        totals, sources = (part.flatten() for part in extended.topk(min(_BEAM, len(paths)), 0))
        paths = torch.column_stack([paths[sources], phase.repeat(len(sources) // phases)])
    totals, order = totals.sort(descending=True, stable=True)
    return paths[order], totals
