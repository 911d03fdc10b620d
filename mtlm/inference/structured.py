"""Transitions whose structure makes a step cheaper than a dense matrix."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference.semirings import Semiring
from mtlm.inference.transitions import Transition, as_transition, pick_row


class Banded(Transition):
    """Moves to nearby states: `log_weights[..., i, k]` leads from state i to state `i + lowest + k`.

    Args:
        log_weights: [..., S, K]; `expand` one kernel to give it to every state. Moves out of range are dropped.
        lowest: the move of column 0. By default the band is centred: `-(K // 2)`.
    """

    def __init__(self, log_weights: Tensor, lowest: int | None = None) -> None:
        if log_weights.dim() < 2:
            raise InputError(f"a band must have shape [..., S, K], not {list(log_weights.shape)}")
        *batch, states, width = log_weights.shape
        super().__init__(states, batch)
        lowest = -(width // 2) if lowest is None else lowest
        highest = lowest + width - 1
        self._padding = (max(highest, 0), max(-lowest, 0))
        self._first_window = max(-highest, 0)
        # Row w holds the weight into each state j from state j - highest + w.
        window = torch.arange(width, device=log_weights.device)[:, None]
        sources = torch.arange(states, device=log_weights.device) - highest + window
        inside = sources.clamp(0, states - 1)
        self._weights = log_weights[..., inside, width - 1 - window].masked_fill(inside != sources, -torch.inf)
        self._sources = inside.T.contiguous()

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        windows = pad(scores, self._padding, value=-torch.inf).unfold(-1, self.num_states, 1)
        return semiring.sum(windows.narrow(-2, self._first_window, self._weights.shape[-2]) + self._weights, -2)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        return pick_row(self._sources, state), pick_row(self._weights.mT, state)


class Sparse(Transition):
    """A list of edges: `log_weights[..., e]` leads from state `sources[e]` to state `targets[e]`.

    Args:
        sources, targets: [E] integers, shared by the batch.
        log_weights: [..., E].
        num_states, num_sources: as in `Transition`.
    """

    def __init__(
        self, sources: Tensor, targets: Tensor, log_weights: Tensor, num_states: int, *, num_sources: int | None = None
    ) -> None:
        super().__init__(num_states, log_weights.shape[:-1], num_sources=num_sources)
        sources, targets = sources.cpu(), targets.cpu()
        degrees = torch.bincount(targets, minlength=num_states)
        order = targets.argsort(stable=True)
        rank = torch.arange(len(order)) - (degrees.cumsum(0) - degrees)[targets[order]]
        edges = torch.full((max(int(degrees.max()), 1), num_states), len(order))
        edges[rank, targets[order]] = order
        self._sources = pad(sources, (0, 1))[edges].to(log_weights.device)
        self._weights = pad(log_weights, (0, 1), value=-torch.inf)[..., edges.to(log_weights.device)]

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        return semiring.sum(scores[..., self._sources] + self._weights, -2)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        return pick_row(self._sources.T, state), pick_row(self._weights.mT, state)


def _shared(parts: list[Transition]) -> tuple[torch.Size, int | None]:
    """The batch shape and the number of steps of an operator made of `parts`."""
    steps = {part.num_steps for part in parts} - {None}
    if not parts or len(steps) > 1:
        raise InputError("an operator needs at least one part, and its parts must cover the same number of steps")
    return torch.broadcast_shapes(*(part.batch_shape for part in parts)), next(iter(steps), None)


class Factored(Transition):
    """Independent moves on each axis of a grid of states (a Kronecker product). The last axis varies fastest.

    With two factors, state `a * S_b + b` is the pair (a, b); `torch.unravel_index` splits a path into its axes.
    """

    def __init__(self, *factors: Tensor | Transition) -> None:
        self.factors = [as_transition(factor) for factor in factors]
        batch_shape, steps = _shared(self.factors)
        self._source_grid = [factor.num_sources for factor in self.factors]
        states = math.prod(factor.num_states for factor in self.factors)
        super().__init__(states, batch_shape, num_sources=math.prod(self._source_grid), num_steps=steps)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        # The grid's axes go before the batch, where a factor's own batch dimensions broadcast over them.
        grid = scores.movedim(-1, 0).unflatten(0, self._source_grid)
        for axis, factor in enumerate(self.factors):
            grid = factor.step(grid.movedim(axis, -1), t, semiring).movedim(-1, axis)
        return grid.flatten(0, len(self.factors) - 1).movedim(0, -1)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        stride = self.num_states // self.factors[0].num_states
        sources, weights = self.factors[0].predecessors(state // stride, t)
        for factor in self.factors[1:]:
            stride //= factor.num_states
            own_sources, own_weights = factor.predecessors(state // stride % factor.num_states, t)
            sources = (sources.unsqueeze(-1) * factor.num_sources + own_sources.unsqueeze(-2)).flatten(-2)
            weights = (weights.unsqueeze(-1) + own_weights.unsqueeze(-2)).flatten(-2)
        return sources, weights


class Composed(Transition):
    """Several stages within one step, in the order given (a matrix product). Stages may change the number of states.

    The states between stages are hidden: sums run over them, and Viterbi takes the best of them. Tracing one step back
    costs the product of the stages' numbers of predecessors.
    """

    def __init__(self, *stages: Tensor | Transition) -> None:
        self.stages = [as_transition(stage) for stage in stages]
        batch_shape, steps = _shared(self.stages)
        for before, after in itertools.pairwise(self.stages):
            if before.num_states != after.num_sources:
                raise InputError(f"a stage into {before.num_states} states precedes one from {after.num_sources}")
        first, last = self.stages[0], self.stages[-1]
        super().__init__(last.num_states, batch_shape, num_sources=first.num_sources, num_steps=steps)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        for stage in self.stages:
            scores = stage.step(scores, t, semiring)
        return scores

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        sources, weights = self.stages[-1].predecessors(state, t)
        for stage in reversed(self.stages[:-1]):
            between = sources.expand(*state.shape, -1).movedim(-1, 0)
            sources, earlier = (
                part.expand(*between.shape, -1).movedim(0, -2) for part in stage.predecessors(between, t)
            )
            sources, weights = sources.flatten(-2), (earlier + weights.unsqueeze(-1)).flatten(-2)
        return sources, weights
