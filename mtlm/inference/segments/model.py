"""A semi-Markov model of labelled segments under a Markov regime: its weights, its evidence and its paths.

Each of N sequences has up to T steps, in up to M whole blocks of its own period of at most W steps. A path cuts it
into segments of 1 to `period` steps, which may cross into the next block. Each block has one of K regimes, and each
segment one of P labels. In singing these are tatums, bars, notes, one-bar patterns and pitches.

The log weight of a path is `first[k_0] + sum_m changes[k_(m-1), k_m]` over its blocks, plus, for each segment that
starts at step t (position w of a block with regime k), lasts d steps and has label p after label p',

    scores[t, d - 1, p] + durations[k, w, d - 1] + labels[k, w, p] + pairs[p', p] + contexts[k, w, p'],

where `pairs` and `contexts` are the optional `successions`. `SegmentChain` does inference in this model. `BlockChain`
has the same methods and is faster, but leaves out the successions.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.chains.chain import log_likelihood
from mtlm.inference.ragged import inside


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
    """For every segment but the first: `pairs` [N, P, P] by the previous label and its own, and `contexts`
    [N, K, W, P] by regime, position and the previous label, which is where a normaliser goes."""


class SegmentScores:
    """The log-likelihood of the observations under every possible segment, with -inf for the impossible ones.

    Args:
        scores: [N, T, W, P], log weights by first step, duration less one and label. Those of segments that are
            longer than the period or run past the end are ignored, even if NaN.
        lengths: [N], the steps of each sequence: a multiple of its period.
        periods: [N], the steps in each of its blocks.
        labels: [N, P], which labels each sequence has, if not all. The scores of the others are ignored too.
    """

    def __init__(self, scores: Tensor, lengths: Tensor, periods: Tensor, labels: Tensor | None = None) -> None:
        _, steps, longest, _ = scores.shape
        remaining = lengths[:, None] - torch.arange(steps, device=scores.device)  # [N, T]
        most_steps = torch.minimum(remaining, periods[:, None])
        possible = inside(most_steps, longest).unsqueeze(-1)  # [N, T, W, 1]
        if labels is not None:
            possible = possible & labels[:, None, None]

        self.scores = scores.where(possible, -torch.inf)
        self.lengths = lengths
        self.periods = periods
        self.blocks = lengths // periods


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
        """From the first `step`, `label` and `regime` [..., N, E] of E segments; a step of -1 is no segment.

        `active` [N, T] says which steps lie inside the sequence.
        """
        steps = active.shape[-1]
        segment = torch.arange(step.shape[-1], device=step.device).expand_as(step)

        # The segment that starts at each step, or -1. A step of -1 wraps round to a spare column, which is dropped.
        starting = step.new_full((*step.shape[:-1], steps + 1), -1)
        starting = starting.scatter_(-1, step % (steps + 1), segment)[..., :-1]  # [..., N, T]
        starts = (starting >= 0) & active

        latest_start = starts.cummax(-1).indices
        covering = starting.gather(-1, latest_start).clamp_min(0)
        step_label = label.gather(-1, covering).where(active, -1)
        step_regime = regime.gather(-1, covering).where(active, -1)
        return cls(starts, step_label, step_regime)

    @property
    def durations(self) -> Tensor:
        """[..., N, T]: the steps of the segment that starts at each step, and 1 where none does."""
        # A segment ends just before a start, the padding or step T.
        is_last = pad(self.starts | (self.label < 0), (-1, 1), value=True)
        step = torch.arange(is_last.shape[-1], device=is_last.device)
        last_steps = step.where(is_last, len(step))
        next_last = last_steps.flip(-1).cummin(-1).values.flip(-1)
        return (next_last - step + 1).where(self.starts, 1)


class StepMarginals(NamedTuple):
    """The posterior of each step's label."""

    covers: Tensor
    """[N, T, P]: the probability that a segment with each label covers each step."""
    opens: Tensor
    """[N, T, P]: the probability that one starts there."""


def span_scores(steps: Tensor, longest: int, edges: Tensor | None = None) -> Tensor:
    """[..., T, longest, P]: the scores of all segments, as sums over their steps. Past step T they are -inf.

    Args:
        steps: [..., T, P], the log weight of each step under each label.
        longest: the most steps in a segment.
        edges: [..., T, 3, P], what a step adds as the first of several, as the last of several, and alone.
    """

    def following(values: Tensor, fill: float) -> Tensor:
        """[..., T, longest, P]: entry [t, d] is `values[t + d]`."""
        padded = pad(values, (0, 0, 0, longest - 1), value=fill)
        return padded.unfold(-2, longest, 1).mT

    scores = following(steps, -torch.inf).cumsum(-2)
    if edges is not None:
        scores[..., 0, :] += edges[..., 2, :]  # alone
        scores[..., 1:, :] += edges[..., :1, :]  # the first of several
        scores[..., 1:, :] += following(edges[..., 1, :], 0)[..., 1:, :]  # the last of several
    return scores


def path_log_weight(weights: SegmentWeights, evidence: SegmentScores, path: Segmentation) -> Tensor:
    """[..., N]: the log weight of `path` [..., N, T], differentiable. Regimes that it leaves unknown are summed out."""
    count, steps, longest, _ = evidence.scores.shape
    device = evidence.scores.device
    periods = evidence.periods[:, None]
    row = torch.arange(count, device=device)[:, None]
    step = torch.arange(steps, device=device)

    position = step % periods  # [N, T]
    label = path.label.clamp_min(0)  # [..., N, T]
    durations = path.durations
    duration_index = (durations - 1).clamp_max(longest - 1)

    # The weight [..., N, T, K] of a segment that starts at each step, under each regime.
    observed = evidence.scores[row, step, duration_index, label].where(durations <= periods, -torch.inf)
    by_regime = weights.durations[row, :, position, duration_index] + weights.labels[row, :, position, label]
    if weights.successions is not None:
        pairs, contexts = weights.successions
        previous = label.roll(1, -1)
        succession = pairs[row, previous, label].unsqueeze(-1) + contexts[row, :, position, previous]
        by_regime = by_regime + succession.where(step[:, None] > 0, 0)

    regimes = by_regime.shape[-1]
    regime = path.regime.unsqueeze(-1)
    allowed = (regime < 0) | (regime == torch.arange(regimes, device=device))
    by_regime = (by_regime + observed.unsqueeze(-1)).where(allowed, -torch.inf)
    by_regime = by_regime.where(path.starts.unsqueeze(-1), 0)

    # Given the segments, the regimes are an HMM over blocks, in which a block emits the segments that start in it.
    blocks = int(evidence.blocks.max())
    block = (step // periods).clamp_max(blocks - 1).unsqueeze(-1).expand_as(by_regime)
    log_emit = by_regime.new_zeros(*by_regime.shape[:-2], blocks, regimes)
    log_emit = log_emit.scatter_add(-2, block, by_regime)  # [..., N, M, K]
    return log_likelihood(weights.first, weights.changes, log_emit, evidence.blocks, check=False)
