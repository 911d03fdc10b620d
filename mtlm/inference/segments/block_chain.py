"""Sums and draws in the model of `segments.model` without its successions, with the block as the time step.

The label is summed out of each possible segment by one matrix product. Inside a block the regime is fixed, and its
segments are the arcs of a W x W matrix, so one triangular solve sums over all ways through it. Only the blocks are
sequential.

The work is done on probabilities in float64. A block of many unlikely segments underflows float32.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.chains.chain import filter_and_sample, log_likelihood
from mtlm.inference.chains.problem import prepare
from mtlm.inference.chains.recursion import forward
from mtlm.inference.chains.transitions import Transition
from mtlm.inference.memory import fresh
from mtlm.inference.ragged import inside
from mtlm.inference.segments.model import Segmentation, SegmentScores, SegmentWeights, StepMarginals, span_scores
from mtlm.inference.semirings import SUM, Semiring, exp_, safe_log

WORKING_DTYPE = torch.float64

_BLOCKS_AT_ONCE = {"cpu": 48}
"""Over all sequences: few enough to stay in the processor's cache. Other devices take them all."""


class BlockChain:
    """The evidence of N sequences of up to M blocks, laid out once for any number of weights."""

    def __init__(self, evidence: SegmentScores) -> None:
        scores, periods = evidence.scores, evidence.periods[:, None, None]
        count, steps, longest, _ = scores.shape
        self.dtype, self.blocks, self.active = scores.dtype, evidence.blocks, inside(evidence.lengths, steps)
        self.row, self.periods = torch.arange(count, device=scores.device)[:, None, None], periods
        self.order = order = torch.arange(longest, device=scores.device)
        self.crosses = (order <= order[:, None]).to(WORKING_DTYPE)
        """[W, W]: 1 where the next start (column) lies in the next block."""
        self.sizes = self.blocks.tolist()
        self.block = block = torch.arange(max(self.sizes), device=scores.device)[:, None]
        real = (order < periods) & (block < self.blocks[:, None, None])
        self.step = (block * periods + order).where(real, -1)
        """[N, M, W]: the step at each position of each block, or -1."""
        self.extra = (order - order[:, None] - 1) % periods
        """[N, W, W]: the duration, less one, from a position to the next start's."""

        # Each step is measured against its best one-step segment. Every path covers it once, so only the total moves.
        best = scores[:, :, 0].detach().amax(-1, keepdim=True).nan_to_num(neginf=0)
        self.offsets = best[self.row, self.step, 0].where(real, 0).to(WORKING_DTYPE).sum(-1)
        cell = (self.row * steps + self.step.mT.clamp_min(0)).unsqueeze(-1) * longest + self.extra.unsqueeze(2)
        exists = (real.mT.unsqueeze(-1) & (order < periods).unsqueeze(1)).unsqueeze(-1)
        covered = torch.embedding(span_scores(best, longest).reshape(-1, 1), cell).nan_to_num(neginf=0)
        own = scores.flatten(0, 2).index_select(0, cell.flatten()).unflatten(0, cell.shape)
        self.odds = exp_(fresh(self.crosses, *own.shape).copy_(own.sub_(covered.where(exists, torch.inf))))
        """[N, W, M, W, P]: by position, block, the next start's position and label."""

    def log_likelihood(self, weights: SegmentWeights) -> Tensor:
        """[N]: the log of the total weight of all paths, differentiable in the weights and the scores."""
        return (log_likelihood(*self._chain(weights), check=False) + self.offsets.sum(-1)).to(self.dtype)

    @torch.no_grad()
    def block_log_likelihoods(self, weights: SegmentWeights) -> Tensor:
        """[N, M]: what each block adds to `log_likelihood`, given those before it; 0 past the end."""
        _, messages, peaks = forward(prepare(*self._chain(weights), check=False), SUM, keep=True)
        so_far = (torch.stack(messages, 1).logsumexp(-1) + peaks.cumsum(-1))[:, 1:]
        return (pad(so_far, (1, 0)).diff() + self.offsets).to(self.dtype)

    @torch.no_grad()
    def marginals(self, weights: SegmentWeights) -> StepMarginals:
        """What `step_marginals` gives, in a small part of the memory: the labels are shared out block by block."""
        first, step, silence, lengths = self._chain(weights)
        with torch.inference_mode(False), torch.enable_grad():
            arcs = [each.clone().requires_grad_() for each in step.arcs]
            tracked = _BlockStep(arcs, weights.changes.detach().to(WORKING_DTYPE).exp(), self.crosses.clone())
            total = log_likelihood(first.clone(), tracked, silence.clone(), lengths, check=False)
            gains = torch.autograd.grad(total.sum(), arcs)
        labels, rhythms = self._tables(weights)
        count, width, blocks, _, size = self.odds.shape
        # A segment covers positions of its own block, and of the next.
        reach, periods = torch.arange(2 * width, device=labels.device)[:, None, None], self.periods[..., None]
        age = (reach % width + reach // width * periods).where(reach % width < periods, -1) - self.order[:, None]
        covering = ((age >= 0) & (age <= self.extra.unsqueeze(1))).to(WORKING_DTYPE).flatten(2)  # [N, 2 W, W W]
        opens, covers = labels.new_zeros(count, blocks, width, size), labels.new_zeros(count, 2 * width, blocks, size)
        for done, part, odds in self._parts():
            uses = torch.stack([pad(each, (0, 0, 0, 0, 0, 0, len(odds) - len(each), 0)) for each in gains[part]])
            uses = (uses * rhythms[done:]).permute(1, 3, 4, 0, 2)  # [N, W, W, M, K]
            shares = (uses.flatten(2, 3) @ labels[done:]).unflatten(2, (width, -1)).mul_(odds.transpose(2, 3))
            opens[done:, part] = shares.sum(2).transpose(1, 2)
            covers[done:, :, part] = (covering[done:] @ shares.flatten(3).flatten(1, 2)).unflatten(2, (-1, size))
        own, spilt = covers.transpose(1, 2).split(width, 2)
        step_of, periods = torch.arange(self.active.shape[1], device=labels.device), self.periods[:, 0]
        place = self.row[:, 0], (step_of // periods).clamp_max(blocks - 1), step_of % periods
        found = own + pad(spilt, (0, 0, 0, 0, 1, -1)), opens
        return StepMarginals(*(each[place].where(self.active[..., None], 0).to(self.dtype) for each in found))

    @torch.no_grad()
    def sample(self, weights: SegmentWeights) -> tuple[Segmentation, Tensor]:
        """A path [N, T] drawn in proportion to its weight, and `log_likelihood` [N].

        The regimes and the start that opens each block are drawn first, and then all that lies between at once.
        """
        chain = self._chain(weights)
        path, total = filter_and_sample(*chain, check=False)
        width, row, order, states = len(self.order), self.row, self.order, path.clamp_min(0).unsqueeze(-1)
        regime, entry, leave = states[:, 1:] // width, states[:, :-1] % width, states[:, 1:] % width
        arcs = torch.stack([chain[1].under(own, t) for t, own in enumerate(regime[..., 0].unbind(1))], 1)

        # Every position draws its next start. One that is no later than the position opens the next block.
        onward = _ways_out(arcs, leave[..., 0], self.crosses).unsqueeze(-2)
        following = _draw(-arcs * onward.where(self.crosses == 0, (order == leave).unsqueeze(-2)))
        labels = weights.labels.to(WORKING_DTYPE).exp()[row[..., 0], regime[..., 0]]
        label = _draw(self.odds[row, order, self.block, following] * labels)
        jump, visited = pad(following.where(following > order, width), (0, 1), value=width), entry
        while visited.shape[-1] < width:
            visited, jump = torch.cat([visited, jump.gather(-1, visited)], -1), jump.gather(-1, jump)
        step = self.step.where((visited.unsqueeze(-1) == order).any(-2), -1)
        active = self.active & total.isfinite()[:, None]
        drawn = Segmentation.from_starts(step.flatten(1), label.flatten(1), regime.expand_as(step).flatten(1), active)
        return drawn, (total + self.offsets.sum(-1)).to(self.dtype)

    def _chain(self, weights: SegmentWeights) -> tuple[Tensor, "_BlockStep", Tensor, Tensor | None]:
        """The arguments of the chain functions. Frame 0 lies before the first block."""
        (labels, rhythms), (_, width, blocks, _, _) = self._tables(weights), self.odds.shape
        arcs: list[Tensor] = []
        for done, _, odds in self._parts():
            summed = (labels[done:] @ odds.flatten(2, 3).mT).unflatten(-1, (-1, width))  # [N, W, K, M, W]
            summed = summed.permute(3, 0, 2, 1, 4)
            room = None if summed.requires_grad or rhythms.requires_grad else summed.new_empty(summed.shape)
            arcs += torch.mul(rhythms[done:], summed, out=room).contiguous().unbind()
        first = pad(weights.first.to(WORKING_DTYPE).unsqueeze(-1), (0, width - 1), value=-torch.inf).flatten(1)
        step = _BlockStep(arcs, weights.changes.to(WORKING_DTYPE).exp(), self.crosses)
        lengths = self.blocks + 1 if min(self.sizes) < blocks else None
        return first, step, first.new_zeros(()).expand(blocks + 1, step.num_states), lengths

    def _tables(self, weights: SegmentWeights) -> tuple[Tensor, Tensor]:
        """As probabilities: the labels [N, W, K, P], and negated, the moves [N, K, W, W] to the next start."""
        rhythms = -weights.durations.take_along_dim(self.extra.unsqueeze(1), -1).to(WORKING_DTYPE).exp()
        return weights.labels.to(WORKING_DTYPE).exp().transpose(1, 2).contiguous(), rhythms

    def _parts(self) -> Iterator[tuple[int, slice, Tensor]]:
        """A few blocks at a time: how many leading sequences have ended, the blocks, and the others' `odds`."""
        count, _, blocks, _, _ = self.odds.shape
        size = -(-_BLOCKS_AT_ONCE.get(self.odds.device.type, count * blocks) // count)
        for start, odds in zip(range(0, blocks, size), self.odds.split(size, 2), strict=True):
            # In a batch that is sorted by length, this skips nearly all the padding.
            done = next(row for row, own in enumerate(self.sizes) if own > start)
            yield done, slice(start, start + size), odds[done:]


class _BlockStep(Transition):
    """Through one block. A state is its regime and the next block's first start. Ways inside are always summed.

    Args:
        arcs: for each block [A, K, W, W], the weights of its segments by position and the next start's, for the last A
            sequences. They are negated, so that a solve with a unit diagonal inverts `I - arcs`.
        changes: [N, K, K], as probabilities.
        crosses: see `BlockChain`.
    """

    def __init__(self, arcs: list[Tensor], changes: Tensor, crosses: Tensor) -> None:
        self.count, regimes, self.width = *changes.shape[:2], len(crosses)
        super().__init__(regimes * self.width, (self.count,), num_steps=len(arcs))
        stays = torch.eye(regimes, dtype=changes.dtype, device=changes.device).expand_as(changes)
        self.arcs, self.changes, self.crosses, self.leaves = arcs, (stays, changes.mT.contiguous()), crosses, -crosses
        self.row = torch.arange(self.count, device=changes.device)
        self.rows = {size: (self.row - self.count + size).clamp_min(0) for size in set(map(len, arcs))}
        self.sources = torch.arange(self.num_states, device=changes.device)

    def under(self, regime: Tensor, t: int) -> Tensor:
        """[..., N, W, W]: the arcs of block `t` under `regime` [..., N]. Those of a finished sequence are another's."""
        return self.arcs[t][self.rows[len(self.arcs[t])], regime]

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        arcs, done = self.arcs[t], self.count - len(self.arcs[t])
        entering = (self.changes[t > 0] @ scores.exp().view(self.count, -1, self.width))[done:, :, None]
        visits = torch.linalg.solve_triangular(arcs, entering, upper=True, left=False, unitriangular=True)
        leaving = safe_log(visits @ (arcs * self.leaves)).flatten(1)
        return pad(leaving, (0, 0, done, 0)) if done else leaving

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        regime = state // self.width
        through = _ways_out(self.under(regime, t), state % self.width, self.crosses)
        change = self.changes[t > 0][self.row, regime]
        return self.sources, (change.log_().unsqueeze(-1) + through.log_().unsqueeze(-2)).flatten(-2)


def _ways_out(arcs: Tensor, leave: Tensor, crosses: Tensor) -> Tensor:
    """[..., W]: all ways from each position to the start `leave` [...] in the next block, given negated `arcs`."""
    last = (arcs * crosses).gather(-1, leave[..., None, None].expand(*arcs.shape[:-1], 1))
    return torch.linalg.solve_triangular(arcs, last.neg_(), upper=True, unitriangular=True).squeeze(-1)


def _draw(weights: Tensor) -> Tensor:
    """An index into the last dimension, in proportion to `weights`. It takes no logarithm, unlike `draw_index`."""
    running = weights.cumsum(-1)
    point = torch.rand_like(running[..., -1:]) * running[..., -1:]
    return torch.searchsorted(running, point, right=True).squeeze(-1).clamp_max_(weights.shape[-1] - 1)
