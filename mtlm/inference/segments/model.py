"""Sequences cut into labelled segments under a regime that switches from block to block: the model and its paths.

Each of N sequences has up to T steps, in whole blocks of its own period of at most W steps. A path cuts it into
segments of 1 to `period` steps, which may cross into the next block. Each block has one of K regimes, and each segment
one of P labels. A segment's label and duration depend on its position in the block where it starts, and on that
block's regime; the label may depend on the previous label too.

`segment_chain` solves this model. `block_chain` is faster, and leaves out the previous label.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.chains.chain import log_likelihood
from mtlm.inference.ragged import inside, map_tensors


class SegmentWeights(NamedTuple):
    """Log weights, which need not be normalised; -inf forbids. Entries beyond a sequence's period are ignored."""

    first: Tensor
    """[N, K]: the first block's regime."""
    changes: Tensor
    """[N, K, K]: from one block's regime (row) to the next one's."""
    durations: Tensor
    """[N, K, W, W]: by regime, position and duration less one."""
    labels: Tensor
    """[N, K, W, P]: by regime, position and label."""
    successions: tuple[Tensor, Tensor] | None = None
    """For every segment but the first: [N, P, P] by the previous label and its own, and [N, K, W, P] by regime,
    position and the previous label, which is where a normaliser goes."""


class SegmentScores:
    """What the observations say about every possible segment.

    Args:
        scores: [N, T, W, P], log weights by first step, duration less one and label. Those of segments that are
            longer than the period or run past the end are ignored, even if NaN.
        lengths: [N], the steps of each sequence: a multiple of its period.
        periods: [N], the steps in each of its blocks.
        labels: [N, P], which labels each sequence has, if not all. The scores of the others are ignored too.
    """

    def __init__(self, scores: Tensor, lengths: Tensor, periods: Tensor, labels: Tensor | None = None) -> None:
        _, steps, longest, _ = scores.shape
        room = torch.minimum(lengths[:, None] - torch.arange(steps, device=scores.device), periods[:, None])
        possible = inside(room, longest).unsqueeze(-1)
        self.scores = scores.where(possible if labels is None else possible & labels[:, None, None], -torch.inf)
        self.lengths, self.periods, self.blocks = lengths, periods, lengths // periods


class Segmentation(NamedTuple):
    """A path, as the segment that covers each step. Further dimensions may lead."""

    starts: Tensor
    """[N, T]: whether it starts here."""
    label: Tensor
    """[N, T]: its label; -1 past the end."""
    regime: Tensor
    """[N, T]: the regime of the block in which it starts; -1 past the end, or where it is not known."""

    @classmethod
    def from_starts(cls, step: Tensor, label: Tensor, regime: Tensor, active: Tensor) -> "Segmentation":
        """From each segment's first `step`, `label` and `regime` [..., N, E]; a step of -1 is no segment.

        `active` [N, T] says which steps lie inside the sequence.
        """
        steps = active.shape[-1]
        order = torch.arange(step.shape[-1], device=step.device).expand_as(step)
        entry = step.new_full((*step.shape[:-1], steps + 1), -1).scatter_(-1, step % (steps + 1), order)[..., :-1]
        starts = (entry >= 0) & active
        covering = entry.gather(-1, starts.cummax(-1).indices).clamp_min(0)
        return cls(starts, *(each.gather(-1, covering).where(active, -1) for each in (label, regime)))

    @property
    def durations(self) -> Tensor:
        """[..., N, T]: the steps of the segment that starts at each step, and 1 where none does."""
        ends = pad(self.starts | (self.label < 0), (-1, 1), value=True)
        step = torch.arange(ends.shape[-1], device=ends.device)
        last = step.where(ends, len(step)).flip(-1).cummin(-1).values.flip(-1)
        return (last - step + 1).where(self.starts, 1)


class StepMarginals(NamedTuple):
    covers: Tensor
    """[N, T, P]: the probability that a segment with each label covers each step."""
    opens: Tensor
    """[N, T, P]: the probability that one starts there."""


def step_marginals(
    log_total: Callable[[SegmentWeights, SegmentScores], Tensor], weights: SegmentWeights, evidence: SegmentScores
) -> StepMarginals:
    """The marginals of a chain whose log-likelihood [N] is `log_total`. Its gradient holds each segment's posterior."""
    with torch.inference_mode(False), torch.enable_grad():
        parts = weights, evidence.scores, evidence.lengths, evidence.periods
        weights, scores, lengths, periods = map_tensors(lambda part: part.detach().clone(), parts)
        total = log_total(weights, SegmentScores(scores.requires_grad_(), lengths, periods))
        (segments,) = torch.autograd.grad(total.sum(), scores)
    opens = covers = torch.zeros_like(segments[:, :, 0])
    for share in reversed(segments.unbind(2)):  # A segment covers the step `age` after its first if it is that old.
        opens = opens + share
        covers = opens + pad(covers, (0, 0, 1, -1))
    return StepMarginals(covers, opens)


def span_scores(steps: Tensor, longest: int, edges: Tensor | None = None) -> Tensor:
    """[..., T, longest, P]: the scores of all segments, as sums over their steps. Past step T they are -inf.

    Args:
        steps: [..., T, P], the log weight of each step under each label.
        longest: the most steps in a segment.
        edges: [..., T, 3, P], what a step adds as the first of several, as the last of several, and alone.
    """

    def following(values: Tensor, fill: float) -> Tensor:
        return pad(values, (0, 0, 0, longest - 1), value=fill).unfold(-2, longest, 1).mT

    scores = following(steps, -torch.inf).cumsum(-2)
    if edges is not None:
        scores[..., 0, :] += edges[..., 2, :]
        scores[..., 1:, :] += edges[..., :1, :]
        scores[..., 1:, :] += following(edges[..., 1, :], 0)[..., 1:, :]
    return scores


def path_log_weight(weights: SegmentWeights, evidence: SegmentScores, path: Segmentation) -> Tensor:
    """[..., N]: the log weight of `path`, differentiable. Regimes that it leaves unknown are summed out."""
    count, steps, longest, _ = evidence.scores.shape
    device, periods = evidence.scores.device, evidence.periods[:, None]
    row, step = torch.arange(count, device=device)[:, None], torch.arange(steps, device=device)
    position, label, durations = step % periods, path.label.clamp_min(0), path.durations
    extra = (durations - 1).clamp_max(longest - 1)

    shared = evidence.scores[row, step, extra, label].where(durations <= periods, -torch.inf)
    own = weights.durations[row, :, position, extra] + weights.labels[row, :, position, label]  # [..., N, T, K]
    if weights.successions is not None:
        (pairs, contexts), previous = weights.successions, label.roll(1, -1)
        later = pairs[row, previous, label].unsqueeze(-1) + contexts[row, :, position, previous]
        own = own + later.where(step[:, None] > 0, 0)
    regime = path.regime.unsqueeze(-1)
    allowed = (regime < 0) | (regime == torch.arange(own.shape[-1], device=device))
    own = (own + shared.unsqueeze(-1)).where(allowed, -torch.inf).where(path.starts.unsqueeze(-1), 0)

    blocks = int(evidence.blocks.max())
    block = (step // periods).clamp_max(blocks - 1).unsqueeze(-1).expand_as(own)
    log_emit = own.new_zeros(*own.shape[:-2], blocks, own.shape[-1]).scatter_add(-2, block, own)
    return log_likelihood(weights.first, weights.changes, log_emit, evidence.blocks, check=False)
