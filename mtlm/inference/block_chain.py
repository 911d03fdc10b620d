"""Sums and draws in the model of `segments` without its successions, with the block as the time step.

The label is summed out of each possible segment by one matrix product. Inside a block the regime is fixed, so all ways
from its first start to the next block's make one W x W matrix, `(I - inside)^-1 @ crossing`. Only the chain over those
matrices is sequential.

The work is done on probabilities in float64. A block of many unlikely segments underflows float32.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.chain import filter_and_sample, log_likelihood
from mtlm.inference.checks import prepare
from mtlm.inference.ragged import inside
from mtlm.inference.recursion import forward
from mtlm.inference.segments import Segmentation, SegmentScores, SegmentWeights, span_scores
from mtlm.inference.semirings import SUM, Semiring, draw_index, safe_log
from mtlm.inference.transitions import Transition

WORKING_DTYPE = torch.float64

_BLOCKS_AT_ONCE = {"cpu": 48}
"""Over all sequences: few enough to stay in the processor's cache. Other devices take them all."""


class BlockChain:
    """The evidence of N sequences of up to M blocks, laid out once for any number of weights."""

    def __init__(self, evidence: SegmentScores) -> None:
        scores, periods = evidence.scores, evidence.periods[:, None, None]
        count, steps, longest, _ = scores.shape
        self.dtype, self.blocks, self.active = scores.dtype, evidence.blocks, inside(evidence.lengths, steps)
        self.row = torch.arange(count, device=scores.device)[:, None, None]
        self.order = order = torch.arange(longest, device=scores.device)
        self.later = order > order[:, None]
        self.block = block = torch.arange(int(self.blocks.max()), device=scores.device)[:, None]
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
        self.odds = (own - covered.where(exists, torch.inf)).to(WORKING_DTYPE).exp_()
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
    def sample(self, weights: SegmentWeights) -> tuple[Segmentation, Tensor]:
        """A path [N, T] drawn in proportion to its weight, and `log_likelihood` [N].

        The regimes and the start that opens each block are drawn first, and then all that lies between at once.
        """
        path, total = filter_and_sample(*self._chain(weights), check=False)
        width, row, order = len(self.order), self.row, self.order
        states = path.clamp_min(0).unsqueeze(-1)
        regime, entry, leave = states[:, 1:] // width, states[:, :-1] % width, states[:, 1:, None] % width
        labels = weights.labels[row[..., 0], regime[..., 0]].to(WORKING_DTYPE).exp()  # [N, M, W, P]
        summed = (labels.transpose(1, 2).unsqueeze(-2) @ self.odds.mT).squeeze(-2).transpose(1, 2)
        arcs = summed * self._rhythms(weights)[row[..., 0], regime[..., 0]]  # [N, M, W, W]

        # Every position draws its next start. One that is no later than the position opens the next block.
        within, crossing = arcs * self.later, arcs * ~self.later
        onward = _solve(-within, crossing.take_along_dim(leave, -1)).mT
        following = _draw(within * onward + crossing * (order == leave))
        label = _draw(self.odds[row, order, self.block, following] * labels)
        jump, visited = pad(following.where(following > order, width), (0, 1), value=width), entry
        while visited.shape[-1] < width:
            visited, jump = torch.cat([visited, jump.gather(-1, visited)], -1), jump.gather(-1, jump)
        step = self.step.where((visited.unsqueeze(-1) == order).any(-2), -1)
        active = self.active & total.isfinite()[:, None]
        drawn = Segmentation.from_starts(step.flatten(1), label.flatten(1), regime.expand_as(step).flatten(1), active)
        return drawn, (total + self.offsets.sum(-1)).to(self.dtype)

    def _rhythms(self, weights: SegmentWeights) -> Tensor:
        """[N, K, W, W]: the probabilities of `durations`, by position and the next start's."""
        return weights.durations.take_along_dim(self.extra.unsqueeze(1), -1).to(WORKING_DTYPE).exp()

    def _chain(self, weights: SegmentWeights) -> tuple[Tensor, "_BlockStep", Tensor, Tensor]:
        """The arguments of the chain functions. Frame 0 lies before the first block."""
        count, width, blocks, _, _ = self.odds.shape
        labels, rhythms = weights.labels.to(WORKING_DTYPE).exp().transpose(1, 2).contiguous(), self._rhythms(weights)
        within, crossing = -rhythms * self.later, rhythms * ~self.later
        transfers: list[Tensor] = []
        for odds in self.odds.split(-(-_BLOCKS_AT_ONCE.get(labels.device.type, count * blocks) // count), 2):
            summed = (labels @ odds.flatten(2, 3).mT).unflatten(-1, (-1, width))  # [N, W, K, M, W]
            summed = summed.permute(3, 0, 2, 1, 4).contiguous()
            transfers += _solve(summed * within, summed * crossing).unbind()
        first = pad(weights.first.to(WORKING_DTYPE).unsqueeze(-1), (0, width - 1), value=-torch.inf).flatten(1)
        step = _BlockStep(transfers, weights.changes.to(WORKING_DTYPE).exp())
        return first, step, first.new_zeros(()).expand(blocks + 1, step.num_states), self.blocks + 1


class _BlockStep(Transition):
    """Through one block. A state is its regime and the next block's first start. Ways inside are always summed."""

    def __init__(self, transfers: list[Tensor], changes: Tensor) -> None:
        count, regimes, self.width, _ = transfers[0].shape
        super().__init__(regimes * self.width, (count,), num_steps=len(transfers))
        stays = torch.eye(regimes, dtype=changes.dtype, device=changes.device).expand_as(changes)
        self.transfers, self.changes = transfers, (stays, changes.mT.contiguous())
        self.row = torch.arange(count, device=changes.device)
        self.sources = torch.arange(self.num_states, device=changes.device)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        entering = self.changes[t > 0] @ scores.exp().unflatten(-1, (-1, self.width))
        return safe_log(entering.unsqueeze(-2) @ self.transfers[t]).flatten(-3)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        regime = state // self.width
        change, through = (
            self.changes[t > 0][self.row, regime],
            self.transfers[t][self.row, regime, :, state % self.width],
        )
        return self.sources, (change.log().unsqueeze(-1) + through.log().unsqueeze(-2)).flatten(-2)


def _solve(negated: Tensor, crossing: Tensor) -> Tensor:
    """All ways from each start to the next block, from the `negated` arcs within a block and those that leave it."""
    return torch.linalg.solve_triangular(negated, crossing, upper=True, unitriangular=True)


def _draw(weights: Tensor) -> Tensor:
    """An index into the last dimension, in proportion to `weights`."""
    return draw_index(weights.log_().float())
