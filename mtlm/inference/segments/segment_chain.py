"""Exact inference in the model of `segments.model`: the sum over all paths, the best path, and draws.

The recursion goes step by step. Its state is a countdown to the current segment's end, the regime and the segment's
label, so a segment pays for everything when it starts. Only the states at which segments meet are kept, a W-th of all:
that is why this is not a `Transition`, whose every message would be.

An impossible sequence has log-likelihood -inf, and a path with no segment.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from mtlm.inference.checks import holds, read
from mtlm.inference.memory import fresh
from mtlm.inference.ragged import inside, map_tensors
from mtlm.inference.segments.model import Segmentation, SegmentScores, SegmentWeights
from mtlm.inference.semirings import MAX, SUM, Semiring, draw_index, finite_max

_ROUND = 32
"""Steps between two rescalings of the state. A gradient keeps one state a round, and computes the round again."""
_SEGMENTS_A_READ = 128
"""Segments that are traced back before the host asks whether any sequence has more."""


def segment_log_likelihood(weights: SegmentWeights, evidence: SegmentScores) -> Tensor:
    """[N]: the log of the total weight of all paths, differentiable in the weights and the scores."""
    return _Recursion(weights, evidence, SUM).run(keep=False).total


@torch.no_grad()
def best_segmentation(weights: SegmentWeights, evidence: SegmentScores) -> tuple[Segmentation, Tensor]:
    """The path [N, T] with the highest weight, and the log of that weight [N]."""
    messages = _Recursion(weights, evidence, MAX).run(keep=True)
    return _trace_back(weights, evidence, messages, None), messages.total


@torch.no_grad()
def sample_segmentations(weights: SegmentWeights, evidence: SegmentScores, count: int) -> Segmentation:
    """Paths [count, N, T], drawn in proportion to their weights with torch's default generator."""
    return _trace_back(weights, evidence, _Recursion(weights, evidence, SUM).run(keep=True), count)


class _Messages(NamedTuple):
    total: Tensor
    """[N]: the weight of all paths, merged."""
    started: Tensor
    """[T, N, K, P], if kept: the ways to start a segment at each step, before its duration and its score."""
    ended: Tensor
    """[T, N, K, P], if kept: the ways to end a segment with each step, by the regime of the step after it."""
    peaks: Tensor
    """[T, N]: what was subtracted after each step, so that precision does not fall as the sequence grows."""


class _Recursion:
    """The forward pass. `pending` [W, N, K, P] holds the ways whose segment has 0 to W - 1 steps to go."""

    def __init__(self, weights: SegmentWeights, evidence: SegmentScores, semiring: Semiring) -> None:
        self.weights, self.evidence, self.semiring = weights, evidence, semiring
        count, steps = evidence.scores.shape[:2]
        step = torch.arange(steps, device=evidence.scores.device)[:, None]
        self.row, self.position = torch.arange(count, device=step.device), step % evidence.periods
        self.closes = (self.position + 1 == evidence.periods) & (step + 1 < evidence.lengths)
        """[T, N]: whether another block follows this step."""
        self.any_closes = self.closes.any(-1).tolist()
        self.stays = _identity(weights.changes)

    def run(self, keep: bool) -> _Messages:
        scores, (count, regimes, longest, labels) = self.evidence.scores, self.weights.labels.shape
        pending = scores.new_full((longest, count, regimes, labels), -torch.inf)
        kept = fresh(scores, 2, scores.shape[1] if keep else 0, count, regimes, labels)
        inputs = (scores, *self.weights[:-1], *(self.weights.successions or ()))
        differentiable = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
        totals, peaks = [], []
        lengths, gone = read(self.evidence.lengths)[0], 0
        for index, own in enumerate(scores.permute(1, 2, 0, 3).unsqueeze(-2).split(_ROUND)):
            steps = slice(index * _ROUND, index * _ROUND + len(own))
            # In a batch that is sorted by length, this skips nearly all the padding.
            done = next((row for row, length in enumerate(lengths) if length > steps.start), count - 1)
            arguments, gone = (pending[:, done - gone :], own[:, :, done:], steps, done), done
            if differentiable:
                pending, met = checkpoint(self._round, *arguments, use_reentrant=False, preserve_rng_state=False)
            else:
                pending, met = self._round(*arguments)
            if keep:
                kept[:, steps, :done], kept[:, steps, done:] = 0, met
            peak = finite_max(finite_max(pending, (2, 3)), 0)
            pending = pending - peak
            totals.append(pad(self.semiring.sum(met[1].flatten(-2), -1), (done, 0)))
            peaks.append(pad(peak.view(1, -1), (done, 0, len(own) - 1, 0)))
        level = pad(torch.cat(peaks), (0, 0, 1, -1)).cumsum(0)
        total = (torch.cat(totals) + level)[self.evidence.lengths - 1, self.row]
        return _Messages(total, kept[0], kept[1], torch.cat(peaks))

    def _round(self, pending: Tensor, scores: Tensor, steps: slice, done: int) -> tuple[Tensor, Tensor]:
        """`pending` after `steps`, and their `started` and `ended` [2, R, N, K, P]. `scores` is [R, W, N, 1, P].

        All leave out the first `done` sequences.
        """
        weights, merge = map_tensors(lambda table: table[done:], self.weights), self.semiring.sum
        here = self.row[: len(self.row) - done], slice(None), self.position[steps, done:]
        labels, durations = weights.labels[here].unbind(), weights.durations[here].movedim(-1, 1)[..., None].unbind()
        pairs, contexts = weights.successions or (None, None)
        after = () if contexts is None else contexts[here].unbind()
        started, ended = [], []
        for at, (t, score) in enumerate(zip(range(steps.start, steps.stop), scores.unbind(), strict=True)):
            if t == 0:
                arrived = weights.first.unsqueeze(-1)
            elif pairs is None:
                arrived = merge(pending[0], -1).unsqueeze(-1)
            else:
                arrived = merge((pending[0] + after[at]).unsqueeze(-1) + pairs.unsqueeze(1), -2)
            started.append(arrived + labels[at])
            running = pad(pending[1:], (0, 0, 0, 0, 0, 0, 0, 1), value=-torch.inf)
            pending = self.semiring.add(running, (started[-1] + score).add_(durations[at]))
            if self.any_closes[t]:
                changes = weights.changes.where(self.closes[t, done:, None, None], self.stays).unsqueeze(-1)
                pending = torch.stack([merge(ways + changes, 1) for ways in pending.unsqueeze(-2)])
            ended.append(pending[0].clone())  # A view would keep the whole state alive.
        return pending, torch.stack(started + ended).unflatten(0, (2, -1))


def _trace_back(
    weights: SegmentWeights, evidence: SegmentScores, messages: _Messages, draws: int | None
) -> Segmentation:
    """The best path, or `draws` of them, a segment at a time. Choices are recomputed, so none are stored."""
    count, regimes, longest, labels = weights.labels.shape
    device, lengths, periods = evidence.scores.device, evidence.lengths, evidence.periods
    row, extra, stays = (
        torch.arange(count, device=device),
        torch.arange(longest, device=device),
        _identity(weights.changes),
    )
    rows, period = row[:, None], periods[:, None]

    def choose(scores: Tensor) -> Tensor:
        return scores.argmax(-1) if draws is None else draw_index(scores)

    def earlier(last: Tensor, regime: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
        """The first step and the regime of the segment with `label` that ends with `last`, before `regime`."""
        first, label = last.unsqueeze(-1) - extra, label.unsqueeze(-1)
        step = first.clamp_min(0)
        own = evidence.scores[rows, step, extra, label] - messages.peaks[step, rows].cumsum(-1)
        crosses = step // period < (torch.minimum(last + 1, lengths - 1) // periods).unsqueeze(-1)
        change = weights.changes[row, :, regime].unsqueeze(-2).where(crosses[..., None], stays[regime].unsqueeze(-2))
        ways = messages.started[step, rows, :, label] + weights.durations[rows, :, step % period, extra] + change
        choice = choose((ways + own.where(first >= 0, -torch.inf).unsqueeze(-1)).flatten(-2))
        return (last - choice // regimes).clamp_min(-1), choice % regimes

    def previous_label(first: Tensor, regime: Tensor, label: Tensor) -> Tensor:
        ways = messages.ended[first - 1, row, regime]
        if weights.successions is not None:
            pairs, contexts = weights.successions
            ways = ways + contexts[row, regime, first % periods] + pairs[row, :, label]
        return choose(ways)

    last = (lengths - 1).expand(*([] if draws is None else [draws]), -1)
    state = choose(messages.ended[last, row].flatten(-2))
    regime, label = state // labels, state % labels
    found: list[Tensor] = []
    while len(found) < evidence.scores.shape[1]:
        first, regime = earlier(last, regime, label)
        found.append(torch.stack([first, label, regime]))
        last, label = first - 1, previous_label(first.clamp_min(0), regime, label)
        if len(found) % _SEGMENTS_A_READ == 0 and holds(last < 0, unknown=False):
            break
    active = inside(lengths, evidence.scores.shape[1]) & messages.total.isfinite()[:, None]
    first, label, regime = torch.stack(found, -1)
    return Segmentation.from_starts(first, label, regime, active)


def _identity(changes: Tensor) -> Tensor:
    """[K, K]: the log weights of a regime that stays."""
    return torch.eye(changes.shape[-1], dtype=changes.dtype, device=changes.device).log()
