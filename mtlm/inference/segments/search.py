"""Beam search through the semi-Markov model of `segments.model`: its best paths, alone or under a stepwise prior.

A path cuts the steps into labelled *segments*, such as notes. Each *block* of steps, such as a bar, has a hidden
*regime* that weighs the durations and labels of the segments that start in it. A *stepwise* prior gives P(next token |
the tokens so far).

A hypothesis is a sequence of labelled segments. It holds the best score of each regime, so no two differ in their
regimes alone. In a round, a hypothesis that is far ahead waits, and the others take a further segment. So they are
compared on nearly the same part of the piece.

Shapes: N sequences of up to T steps, in blocks of up to W; K regimes; P labels; H hypotheses; I rounds. A hypothesis
has C = W * P options, by duration less one and then by label.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.beam import Options, SearchSpace, beam_search, of_hypotheses
from mtlm.inference.checks import holds
from mtlm.inference.kernels import library, search_operators
from mtlm.inference.ragged import inside, map_tensors
from mtlm.inference.segments.model import Segmentation, SegmentScores, SegmentWeights
from mtlm.inference.stepwise import StepwisePrior

# Both set by hand, for speed.
_LEAD = 16
"""A hypothesis waits if it ends so many steps after the earliest. Less takes more rounds, and reads no better."""
_ROUNDS_A_READ = 8
"""Rounds before the host asks whether every hypothesis has ended."""


@torch.no_grad()
def search_segments(
    weights: SegmentWeights,
    evidence: SegmentScores,
    width: int,
    prior: StepwisePrior | None = None,
    tokens: Tensor | None = None,
) -> tuple[Segmentation, Tensor]:
    """H = `width` paths [H, N, T] with different segments, the best first, and their log weights [H, N].

    Args:
        weights, evidence: the table model. Without a prior, the paths are exactly its best.
        width: H. Where there are fewer paths, the rest have a log weight of -inf.
        prior: takes its share of `weights`, in the search and in the log weights.
        tokens: [N, W, W, P] the prior's token for a segment, by position, duration less one and label.
    """
    with torch.inference_mode():  # for speed
        found = beam_search(_SegmentSpace(weights, evidence, prior, tokens), width, prior)
    log_weights, regime = found.beam.regimes.max(-1)
    log_weights, order = (log_weights + found.log_prior).sort(dim=1, descending=True, stable=True)  # [N, H]

    # From the last round back, the regime in which each segment started.
    regimes = [regime.unsqueeze(-1)]
    for earlier in reversed(found.records.earlier_regime.unbind(2)):
        regimes.append(earlier.gather(-1, regimes[-1]))
    segments = found.records.first, found.records.label, torch.cat(regimes[:0:-1], -1)  # each [N, H, I]

    first, label, regime = (of_hypotheses(part, order).transpose(0, 1) for part in segments)
    active = inside(evidence.lengths, evidence.scores.shape[1])
    return Segmentation.from_starts(first, label, regime, active), log_weights.T.to(evidence.scores.dtype)


def backward_messages(weights: SegmentWeights, evidence: SegmentScores) -> Tensor:
    """[N, T + W + 1, 2, K, P]: the best score to come from a segment's start at step t, by regime and previous label.

    Of each pair, the first is for the regime of t's own block, and the second for that of the block before it.
    """
    count, steps, longest, labels = evidence.scores.shape
    pairs, contexts = _successions(weights)
    if _has_loops(evidence.scores):
        tables = weights.changes, weights.durations, weights.labels, pairs.mT, contexts, evidence.scores
        tables_in_dtype = [table.to(evidence.scores.dtype) for table in tables]
        return search_operators.best_to_come(*tables_in_dtype, evidence.lengths, evidence.periods)

    row = torch.arange(count, device=evidence.scores.device)
    step = torch.arange(steps + longest + 1, device=row.device)
    is_end = (step.unsqueeze(-1) == evidence.lengths)[..., None, None]  # [T + W + 1, N, 1, 1]
    positions = step.unsqueeze(-1) % evidence.periods  # [T + W + 1, N]
    crosses = positions.unsqueeze(-1) + step[1 : longest + 1] >= evidence.periods.unsqueeze(-1)  # [T + W + 1, N, W]

    # By position first, and with the axis that is maximised before the labels, where torch vectorises.
    durations = weights.durations.permute(0, 2, 3, 1).unsqueeze(-1).contiguous()  # [N, W, W, K, 1]
    pairs = pairs.mT.unsqueeze(1).contiguous()  # [N, 1, P, previous P]
    changes = weights.changes.unsqueeze(-1)

    messages = evidence.scores.new_full((count, len(step), 2, changes.shape[1], labels), -torch.inf)
    messages.masked_fill_(is_end.transpose(0, 1).unsqueeze(-1), 0)
    within, across = messages.unbind(2)
    for t in reversed(range(steps)):
        ends = slice(t + 1, t + 1 + longest)
        position = positions[t]
        after = torch.where(crosses[t, ..., None, None], across[:, ends], within[:, ends])  # [N, W, K, P]
        after.add_(evidence.scores[:, t].unsqueeze(-2)).add_(durations[row, position])
        started = after.amax(1) + weights.labels[row, :, position]  # [N, K, P]

        best = (started.unsqueeze(-1) + pairs).amax(-2) + contexts[row, :, position]
        within[:, t] = best.masked_fill_(is_end[t], 0)
        across[:, t] = (changes + best.unsqueeze(1)).amax(2).masked_fill_(is_end[t], 0)
    return messages


def best_continuations(to_come: Tensor, segments: Tensor, regimes: Tensor, first: Tensor, periods: Tensor) -> Tensor:
    """[N, H, W, P]: each next segment's weight with all that can come after it, under the best regime for it.

    Args:
        to_come: the `backward_messages`.
        segments: [N, W, W, K, P] the weights of segments, by position, duration less one, regime and label.
        regimes: [N, H, K] the score of each hypothesis so far.
        first: [N, H] the step at which its next segment starts, or -1 if it takes none, which gives -inf.
        periods: [N] the steps in a block.
    """
    if _has_loops(segments):
        return search_operators.best_continuations(to_come, segments, regimes, first, periods)

    rows = torch.arange(len(first), device=first.device).unsqueeze(-1)
    duration = torch.arange(1, segments.shape[2] + 1, device=first.device)
    position = first % periods.unsqueeze(-1)
    crosses = position.unsqueeze(-1) + duration >= periods.view(-1, 1, 1)  # [N, H, W]
    ahead = to_come[rows.unsqueeze(-1), first.unsqueeze(-1) + duration, crosses.long()]  # [N, H, W, K, P]
    ahead.add_(segments[rows, position]).add_(regimes[:, :, None, :, None])
    return ahead.amax(-2).masked_fill_((first < 0)[..., None, None], -torch.inf)


def _has_loops(scores: Tensor) -> bool:
    return library.backend(scores) == "numba" and scores.dtype in (torch.float32, torch.float64)


def _successions(weights: SegmentWeights) -> tuple[Tensor, Tensor]:
    """The pairs [N, P, P] and contexts [N, K, W, P] of `weights`; zeros if it has none."""
    count, _, _, labels = weights.labels.shape
    return weights.successions or (weights.labels.new_zeros(count, labels, labels), torch.zeros_like(weights.labels))


class _Segments(NamedTuple):
    """The hypotheses."""

    end: Tensor
    """[N, H]: the step after the last segment."""
    label: Tensor
    """[N, H]: that segment's."""
    regimes: Tensor
    """[N, H, K] in float64: the best score with each regime in the block of `end`."""
    moves: Tensor
    """[N, H]: whether it takes a further segment in the next round."""


class _Taken(NamedTuple):
    """The segment that each hypothesis took in one round."""

    first: Tensor
    """[N, H]: its first step, or -1 for none."""
    label: Tensor
    """[N, H]"""
    earlier_regime: Tensor
    """[N, H, K]: the best regime at its start, for each at its end."""


class _SegmentSpace(SearchSpace[_Segments, _Taken]):
    context = 2  # Each token holds a label and a time. Set by hand.

    def __init__(
        self, weights: SegmentWeights, evidence: SegmentScores, prior: StepwisePrior | None, tokens: Tensor | None
    ) -> None:
        self.to_come = backward_messages(weights, evidence)
        self.scores = evidence.scores
        self.lengths = evidence.lengths.unsqueeze(-1)
        self.periods = evidence.periods.unsqueeze(-1)
        count, regimes, longest, labels = weights.labels.shape

        weights = weights if prior is None else map_tensors(prior.of_table, weights)
        self.first = weights.first
        self.changes = weights.changes.unsqueeze(1)
        self.segments = (weights.durations.unsqueeze(-1) + weights.labels.unsqueeze(-2)).permute(0, 2, 3, 1, 4)
        self.segments = self.segments.to(self.scores.dtype).contiguous()  # [N, W, W, K, P]

        # The first segment follows a label P, which stands for none.
        pairs, contexts = _successions(weights)
        self.pairs = pad(pairs, (0, 0, 0, 1))  # [N, P + 1, P]
        self.contexts = pad(contexts, (0, 1))  # [N, K, W, P + 1]

        device = self.scores.device
        self.rows = torch.arange(count, device=device).unsqueeze(-1)
        self.regime = torch.arange(regimes, device=device)
        self.tokens = self.rows.new_zeros(count, longest, longest * labels) if tokens is None else tokens.flatten(2)

    def start(self) -> _Segments:
        end = torch.zeros_like(self.rows)
        return _Segments(end, end + self.pairs.shape[-1], self.first.unsqueeze(1).double(), end == 0)

    def is_done(self, beam: _Segments, rounds: int) -> bool:
        if rounds == self.scores.shape[1]:
            return True
        return rounds % _ROUNDS_A_READ == 0 and holds(~beam.moves, unknown=False)

    def places(self, beam: _Segments) -> Tensor:
        return beam.end

    def options(self, beam: _Segments) -> Options:
        rows = self.rows
        position = beam.end % self.periods
        regimes = beam.regimes.to(self.scores.dtype)
        before = (regimes + self.contexts[rows, :, position, beam.label]).to(regimes.dtype)  # [N, H, K]

        first = beam.end.where(beam.moves, -1)
        best = best_continuations(self.to_come, self.segments, before, first, self.periods[:, 0])  # [N, H, W, P]
        log_weights = (best + self.scores[rows, first] + self.pairs[rows, beam.label].unsqueeze(2)).flatten(2)

        # The others stay as they are, as their first option.
        label = beam.label.clamp_max(best.shape[-1] - 1)
        waiting = (regimes + self.to_come[rows, beam.end, 0, :, label]).amax(-1)
        log_weights[..., 0] = log_weights[..., 0].where(beam.moves, waiting)
        return Options(log_weights, self.tokens[rows, position], beam.moves)

    def take(self, beam: _Segments, parents: Tensor, choices: Tensor) -> tuple[_Segments, _Taken]:
        rows = self.rows
        first, previous, before, moves = (part[rows, parents] for part in beam)
        position = first % self.periods
        duration_index = choices // self.pairs.shape[-1]  # [N, H]
        label = choices % self.pairs.shape[-1]

        observed = self.scores[rows, first * moves, duration_index, label] + self.pairs[rows, previous, label]
        own = self.segments[rows, position, duration_index, :, label] + self.contexts[rows, :, position, previous]
        after = (before + (own + observed.unsqueeze(-1))).where(moves.unsqueeze(-1), before)  # [N, H, K]
        end = first + moves * (duration_index + 1)
        goes_on = end < self.lengths

        # The regime may change if the segment reaches another block.
        crosses = (goes_on & (position + end - first >= self.periods)).unsqueeze(-1)
        changed, earlier_regime = (after.unsqueeze(-1) + self.changes).max(-2)
        taken = _Taken(first.where(moves, -1), label, earlier_regime.where(crosses, self.regime))

        moves_next = goes_on & (end < end.amin(-1, keepdim=True) + _LEAD)
        return _Segments(end, label.where(moves, previous), changed.where(crosses, after), moves_next), taken
