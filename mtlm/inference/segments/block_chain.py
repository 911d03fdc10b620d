"""Fast inference in the semi-Markov model of `segments.model` without its successions, with the block as time step.

Inside a block the regime k is fixed. A segment is an arc from its position i to the position j of the next start,
which lies in the next block if j <= i. Its label is summed out by one matrix product:

    arcs[k, i, j] = durations[k, i, j] * sum_p labels[k, i, p] * odds[i, j, p].

With U for the arcs that stay in the block (j > i) and L for those that leave it, the sum over all paths through the
block is (I - U)^-1 L: one triangular solve. What remains is an HMM over blocks, whose K * W states are a block's
regime and the first start in the next block. Only that HMM is sequential.

The work is done on probabilities in float64. A block of many unlikely segments underflows float32.

Shapes: N sequences of up to T steps, in up to M blocks of up to W steps; K regimes; P labels.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.chains.chain import filter_and_sample, log_likelihood
from mtlm.inference.chains.layers import Layer
from mtlm.inference.chains.problem import prepare
from mtlm.inference.chains.recursion import forward
from mtlm.inference.chains.transitions import Transition
from mtlm.inference.ragged import inside
from mtlm.inference.segments.model import Segmentation, SegmentScores, SegmentWeights, StepMarginals, span_scores
from mtlm.inference.segments.segment_chain import SegmentChain
from mtlm.inference.semirings import SUM, Semiring, exp_, safe_log

WORKING_DTYPE = torch.float64

_BLOCKS_AT_ONCE = {"cpu": 48}
"""Blocks over all sequences, set by hand to stay in the processor's cache. Other devices take them all."""


class _BlockHmm(NamedTuple):
    """The HMM over blocks, as the arguments of the chain functions. Of its M + 1 frames, 0 lies before block 0."""

    log_init: Tensor
    """[N, K * W]"""
    transition: "_BlockStep"
    log_emit: Tensor
    """[M + 1, K * W]: zeros, because all the evidence lies on the transitions."""
    lengths: Tensor | None


class BlockChain(SegmentChain):
    """A `SegmentChain` for weights without `successions`. The evidence is laid out once, for any number of weights.

    `mode` is inherited, because a matrix product can sum over the labels but cannot maximise.
    """

    def __init__(self, evidence: SegmentScores) -> None:
        super().__init__(evidence)
        count, steps, width, _ = evidence.scores.shape
        device = evidence.scores.device
        self.dtype = evidence.scores.dtype
        self.block_counts = evidence.blocks.tolist()
        self.active = inside(evidence.lengths, steps)  # [N, T]

        self.periods = evidence.periods[:, None, None]  # [N, 1, 1]
        self.row = torch.arange(count, device=device)[:, None, None]  # [N, 1, 1]
        self.block = torch.arange(max(self.block_counts), device=device)[:, None]  # [M, 1]
        self.position = position = torch.arange(width, device=device)  # [W]

        self.crosses = (position <= position[:, None]).to(WORKING_DTYPE)
        """[W, W]: 1 where the next start (column) lies in the next block."""
        is_step = (position < self.periods) & (self.block < evidence.blocks[:, None, None])
        self.step = (self.block * self.periods + position).where(is_step, -1)
        """[N, M, W]: the step at each position of each block, or -1."""
        self.duration_index = (position - position[:, None] - 1) % self.periods
        """[N, W, W]: the duration, less one, from a position to the next start's."""
        self.odds, self.offsets = self._scaled_likelihoods(is_step)

    def _scaled_likelihoods(self, is_step: Tensor) -> tuple[Tensor, Tensor]:
        """Each segment's likelihood over a factor for each of its steps, and the log [N, M] of each block's factors.

        The likelihoods are [N, W, M, W, P], by position, block, the next start's position and label. A step's factor
        is its best one-step segment. Every path covers each step once, so only the total moves.
        """
        scores = self.evidence.scores
        _, steps, width, _ = scores.shape
        best = scores[:, :, 0].detach().amax(-1, keepdim=True).nan_to_num(neginf=0)  # [N, T, 1]
        offsets = best[self.row, self.step, 0].where(is_step, 0).to(WORKING_DTYPE).sum(-1)

        first_step = self.row * steps + self.step.mT.clamp_min(0)  # [N, W, M], an index into N * T
        segment = first_step.unsqueeze(-1) * width + self.duration_index.unsqueeze(2)  # [N, W, M, W], into N * T * W
        exists = is_step.mT.unsqueeze(-1) & (self.position < self.periods).unsqueeze(1)

        log_factors = torch.embedding(span_scores(best, width).reshape(-1, 1), segment).nan_to_num(neginf=0)
        log_odds = scores.flatten(0, 2).index_select(0, segment.flatten()).unflatten(0, segment.shape)
        log_odds.sub_(log_factors.where(exists.unsqueeze(-1), torch.inf))
        return exp_(log_odds.to(WORKING_DTYPE)), offsets

    def log_normaliser(self, weights: SegmentWeights) -> Tensor:
        """[N]: the log of the total weight of all paths, differentiable in the weights and the scores."""
        scaled_total = log_likelihood(*self._hmm(weights), check=False)
        return (scaled_total + self.offsets.sum(-1)).to(self.dtype)

    @torch.no_grad()
    def block_log_likelihoods(self, weights: SegmentWeights) -> Tensor:
        """[N, M]: what each block adds to `log_normaliser`, given those before it; 0 past the end."""
        _, messages, peaks = forward(prepare(*self._hmm(weights), check=False), SUM, keep=True)
        so_far = torch.stack(messages, 1).logsumexp(-1) + peaks.cumsum(-1)  # [N, M + 1]
        increments = pad(so_far[:, 1:], (1, 0)).diff()
        return (increments + self.offsets).to(self.dtype)

    @torch.no_grad()
    def marginals(self, weights: SegmentWeights) -> StepMarginals:
        """As `SegmentChain.marginals`, in a small part of the memory: the labels are shared out block by block."""
        # An arc's posterior is its weight times the gradient of the log normaliser in that weight.
        hmm = self._hmm(weights)
        with torch.inference_mode(False), torch.enable_grad():
            arcs = [each.clone().requires_grad_() for each in hmm.transition.arcs]
            changes = weights.changes.detach().to(WORKING_DTYPE).exp()
            tracked = _BlockStep(arcs, changes, self.crosses.clone())
            total = log_likelihood(hmm.log_init.clone(), tracked, hmm.log_emit.clone(), hmm.lengths, check=False)
            gradients = torch.autograd.grad(total.sum(), arcs)

        labels, durations = self._tables(weights)
        count, width, blocks, _, label_count = self.odds.shape
        covering = self._covered_positions()
        opens = labels.new_zeros(count, blocks, width, label_count)
        covers = labels.new_zeros(count, 2 * width, blocks, label_count)
        for done, part, odds in self._parts():
            # Sequences that end within the part get zeros. The signs of the gradients and the durations cancel.
            uses = torch.stack([pad(each, (0, 0, 0, 0, 0, 0, len(odds) - len(each), 0)) for each in gradients[part]])
            uses = (uses * durations[done:]).permute(1, 3, 4, 0, 2)  # [N, W, W, M, K]
            segments = (uses.flatten(2, 3) @ labels[done:]).unflatten(2, (width, -1))
            segments.mul_(odds.transpose(2, 3))  # [N, W, W, M, P]: each segment's posterior

            opens[done:, part] = segments.sum(2).transpose(1, 2)
            by_arc = segments.flatten(3).flatten(1, 2)  # [N, W * W, M * P]
            covers[done:, :, part] = (covering[done:] @ by_arc).unflatten(2, (-1, label_count))

        in_own_block, in_next_block = covers.transpose(1, 2).split(width, 2)  # each [N, M, W, P]
        covers = in_own_block + pad(in_next_block, (0, 0, 0, 0, 1, -1))

        # From blocks and positions back to steps.
        step = torch.arange(self.active.shape[1], device=labels.device)
        periods = self.periods[:, 0]
        place = self.row[:, 0], (step // periods).clamp_max(blocks - 1), step % periods
        return StepMarginals(*(each[place].where(self.active[..., None], 0).to(self.dtype) for each in (covers, opens)))

    def _covered_positions(self) -> Tensor:
        """[N, 2 W, W * W]: 1 where an arc covers a position of its own block (the first W) or of the next."""
        width = len(self.position)
        periods = self.periods[..., None]
        slot = torch.arange(2 * width, device=periods.device)[:, None, None]
        steps_from_block_start = (slot % width + slot // width * periods).where(slot % width < periods, -1)
        age = steps_from_block_start - self.position[:, None]  # [N, 2 W, W, 1]: the steps since the arc's start
        is_covered = (age >= 0) & (age <= self.duration_index.unsqueeze(1))
        return is_covered.to(WORKING_DTYPE).flatten(2)

    @torch.no_grad()
    def sample(self, weights: SegmentWeights, sample_shape: Sequence[int] = ()) -> tuple[Segmentation, Tensor]:
        """Paths [*sample_shape, N, T] and `log_normaliser` [N]. Each draw costs a forward pass."""
        hmm = self._hmm(weights)
        if not sample_shape:
            return self._sample_once(weights, hmm)
        paths, totals = zip(*(self._sample_once(weights, hmm) for _ in range(math.prod(sample_shape))), strict=True)
        parts = (torch.stack(part).unflatten(0, tuple(sample_shape)) for part in zip(*paths, strict=True))
        return Segmentation._make(parts), totals[0]

    def _sample_once(self, weights: SegmentWeights, hmm: _BlockHmm) -> tuple[Segmentation, Tensor]:
        """A path [N, T] and `log_normaliser` [N]: first the HMM's states, and then all that lies between at once."""
        position = self.position
        width = len(position)

        states, total = filter_and_sample(*hmm, check=False)
        states = states.clamp_min(0).unsqueeze(-1)  # [N, M + 1, 1]
        regime = states[:, 1:] // width  # [N, M, 1]
        entry = states[:, :-1] % width  # the block's first start
        leave = states[:, 1:] % width  # the next block's first start
        arcs = hmm.transition.along(regime[..., 0])  # [N, M, W, W]

        # Every position draws its next start, which is either later in the block or else `leave`, and its label.
        onward = _paths_out(arcs, leave[..., 0], self.crosses).unsqueeze(-2)  # [N, M, 1, W]
        is_leave = (position == leave).unsqueeze(-2)
        following = _draw(-arcs * onward.where(self.crosses == 0, is_leave))  # [N, M, W]
        labels = weights.labels.to(WORKING_DTYPE).exp()[self.row[..., 0], regime[..., 0]]  # [N, M, W, P]
        label = _draw(self.odds[self.row, position, self.block, following] * labels)

        # The path keeps the positions that are reached from `entry`, found by pointer doubling. W means "outside".
        jump = pad(following.where(following > position, width), (0, 1), value=width)
        visited = entry
        while visited.shape[-1] < width:
            visited = torch.cat([visited, jump.gather(-1, visited)], -1)
            jump = jump.gather(-1, jump)
        is_start = (visited.unsqueeze(-1) == position).any(-2)  # [N, M, W]

        step = self.step.where(is_start, -1)
        active = self.active & total.isfinite()[:, None]
        path = Segmentation.from_starts(step.flatten(1), label.flatten(1), regime.expand_as(step).flatten(1), active)
        return path, (total + self.offsets.sum(-1)).to(self.dtype)

    def _hmm(self, weights: SegmentWeights) -> _BlockHmm:
        """The HMM over blocks, with the labels summed out of every arc."""
        labels, durations = self._tables(weights)
        _, width, blocks, _, _ = self.odds.shape

        arcs: list[Tensor] = []
        for done, _, odds in self._parts():
            summed = (labels[done:] @ odds.flatten(2, 3).mT).unflatten(-1, (-1, width))  # [N, W, K, M, W]
            summed = summed.permute(3, 0, 2, 1, 4)  # [M, N, K, W, W]
            # Writing into a contiguous buffer saves a copy, but autograd does not allow it.
            buffer = None if summed.requires_grad or durations.requires_grad else summed.new_empty(summed.shape)
            arcs += torch.mul(durations[done:], summed, out=buffer).contiguous().unbind()

        # A sequence's first segment starts at position 0.
        first = weights.first.to(WORKING_DTYPE).unsqueeze(-1)
        log_init = pad(first, (0, width - 1), value=-torch.inf).flatten(1)
        transition = _BlockStep(arcs, weights.changes.to(WORKING_DTYPE).exp(), self.crosses)
        log_emit = log_init.new_zeros(()).expand(blocks + 1, transition.num_states)
        lengths = self.evidence.blocks + 1 if min(self.block_counts) < blocks else None
        return _BlockHmm(log_init, transition, log_emit, lengths)

    def _tables(self, weights: SegmentWeights) -> tuple[Tensor, Tensor]:
        """As probabilities: the labels [N, W, K, P], and negated, the durations [N, K, W, W] by the next start."""
        log_durations = weights.durations.take_along_dim(self.duration_index.unsqueeze(1), -1)
        durations = -log_durations.to(WORKING_DTYPE).exp()
        labels = weights.labels.to(WORKING_DTYPE).exp()
        return labels.transpose(1, 2).contiguous(), durations

    def _parts(self) -> Iterator[tuple[int, slice, Tensor]]:
        """A few blocks at a time: how many leading sequences have ended, the blocks, and the others' `odds`."""
        count, _, blocks, _, _ = self.odds.shape
        size = math.ceil(_BLOCKS_AT_ONCE.get(self.odds.device.type, count * blocks) / count)
        for start, odds in zip(range(0, blocks, size), self.odds.split(size, 2), strict=True):
            # In a batch that is sorted by length, this skips nearly all the padding.
            done = next(row for row, block_count in enumerate(self.block_counts) if block_count > start)
            yield done, slice(start, start + size), odds[done:]


class _BlockStep(Transition):
    """The transition through one block, between states `regime * W + first start`. Paths inside are always summed.

    Args:
        arcs: for each block [A, K, W, W], the weights of its segments by position and the next start's, for the last A
            sequences. They are negated, so that a solve with a unit diagonal inverts `I - U`.
        changes: [N, K, K], as probabilities.
        crosses: [W, W], 1 for the arcs that leave the block.
    """

    def __init__(self, arcs: list[Tensor], changes: Tensor, crosses: Tensor) -> None:
        self.count, regimes = changes.shape[:2]
        self.width = len(crosses)
        super().__init__(regimes * self.width, (self.count,), num_steps=len(arcs))
        self.arcs = arcs
        self.crosses = crosses
        self.negated_crosses = -crosses

        stays = torch.eye(regimes, dtype=changes.dtype, device=changes.device).expand_as(changes)
        self.changes = (stays, changes.mT.contiguous())
        """[N, K, K] to the regime in the row: before the first block, and before every other."""

        self.row = torch.arange(self.count, device=changes.device)
        self.rows = {size: (self.row - self.count + size).clamp_min(0) for size in set(map(len, arcs))}
        """For each A, every sequence's row [N] among the last A."""
        self.sources = torch.arange(self.num_states, device=changes.device)

    def under(self, regime: Tensor, t: int) -> Tensor:
        """[..., N, W, W]: the arcs of block `t` under `regime` [..., N]. Those of a finished sequence are another's."""
        return self.arcs[t][self.rows[len(self.arcs[t])], regime]

    def along(self, regimes: Tensor) -> Tensor:
        """[N, M, W, W]: `under` for all blocks, with their `regimes` [N, M]."""
        if self._all_arcs is None:
            return torch.stack([self.under(own, t) for t, own in enumerate(regimes.unbind(1))], 1)
        return self._all_arcs.take_along_dim(regimes[..., None, None, None], 2).squeeze(2)

    @cached_property
    def _all_arcs(self) -> Tensor | None:
        """[N, M, K, W, W]; or None on a CPU, where steps are cheap to start and this copy is not."""
        is_ragged = len(self.arcs[-1]) < self.count
        return None if self.crosses.is_cpu or is_ragged else torch.stack(self.arcs, 1)

    def as_layers(self) -> list[Layer] | None:
        """The regime changes, and then the path crosses the block.

        This solves for every first start in every block at once, which is W times the work of `step`, but on a GPU far
        fewer launches.
        """
        arcs = self._all_arcs
        if arcs is None:
            return None
        _, blocks, regimes, width, _ = arcs.shape
        regime = self.sources // width  # [K * W]
        start = self.sources % width

        stays, changes = self.changes
        by_block = torch.stack([stays, *[changes] * (blocks - 1)], 1)  # [N, M, K, K]
        earlier = self.sources[:regimes, None]
        cues = regime * regimes + earlier  # [K, K * W]
        changing = Layer(earlier * width + start, arcs.new_zeros(cues.shape), cues, safe_log(by_block).flatten(2))

        through = torch.linalg.solve_triangular(arcs, arcs * self.negated_crosses, upper=True, unitriangular=True)
        entry = regime * width + self.sources[:width, None]  # [W, K * W]
        cues = entry * width + start
        crossing = Layer(self.num_states + entry, arcs.new_zeros(cues.shape), cues, safe_log(through).flatten(2))
        return [changing, crossing]

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        arcs = self.arcs[t]
        done = self.count - len(arcs)
        before = scores.exp().view(self.count, -1, self.width)  # [N, K, W]
        entering = (self.changes[t > 0] @ before)[done:, :, None]  # [A, K, 1, W]

        # visits = entering (I - U)^-1, and leaving = visits L.
        visits = torch.linalg.solve_triangular(arcs, entering, upper=True, left=False, unitriangular=True)
        leaving = safe_log(visits @ (arcs * self.negated_crosses)).flatten(1)  # [A, K * W]
        return pad(leaving, (0, 0, done, 0)) if done else leaving

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        regime = state // self.width
        through = _paths_out(self.under(regime, t), state % self.width, self.crosses)  # [..., N, W]
        change = self.changes[t > 0][self.row, regime]  # [..., N, K]
        log_weights = change.log_().unsqueeze(-1) + through.log_().unsqueeze(-2)
        return self.sources, log_weights.flatten(-2)


def _paths_out(arcs: Tensor, leave: Tensor, crosses: Tensor) -> Tensor:
    """[..., W]: the weight of all paths from each position to the start `leave` [...] in the next block.

    That is column `leave` of (I - U)^-1 L, from the negated `arcs` [..., W, W].
    """
    column = leave[..., None, None].expand(*arcs.shape[:-1], 1)
    last_arcs = (arcs * crosses).gather(-1, column).neg_()
    return torch.linalg.solve_triangular(arcs, last_arcs, upper=True, unitriangular=True).squeeze(-1)


def _draw(weights: Tensor) -> Tensor:
    """An index into the last dimension, in proportion to `weights`. It takes no logarithm, unlike `draw_index`."""
    cumulative = weights.cumsum(-1)
    total = cumulative[..., -1:]
    point = torch.rand_like(total) * total
    index = torch.searchsorted(cumulative, point, right=True).squeeze(-1)
    return index.clamp_max_(weights.shape[-1] - 1)
