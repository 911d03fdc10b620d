"""Transitions whose structure makes a step cheaper than a dense matrix."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference.chains.transitions import Dense, Transition, broadcast_shapes, pick, pick_row
from mtlm.inference.checks import holds
from mtlm.inference.semirings import SUM, Semiring, exp_, finite_max, safe_log

_SMALL = 4096
"""Below this many elements, an operation costs what it costs to call."""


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
        self._sources, self._weights_into = inside.T.contiguous(), self._weights.mT

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        windows = pad(scores, self._padding, value=-torch.inf).unfold(-1, self.num_states, 1)
        return semiring.sum(windows.narrow(-2, self._first_window, self._weights.shape[-2]) + self._weights, -2)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        return pick_row(self._sources, state), pick_row(self._weights_into, state)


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
        sources, targets, device = sources.cpu().long(), targets.cpu().long(), log_weights.device
        if not sources.shape == targets.shape == log_weights.shape[-1:]:
            raise InputError("sources [E], targets [E] and log_weights [..., E] must list the same edges")
        if ((sources < 0) | (sources >= self.num_sources) | (targets < 0) | (targets >= num_states)).any():
            raise InputError(f"an edge lies outside the {self.num_sources} x {num_states} states")
        # The edges are sorted by target, and one more, which is forbidden, pads the lists of edges into a state.
        order, degrees = targets.argsort(stable=True), torch.bincount(targets, minlength=num_states)
        self._sources = pad(sources[order], (0, 1)).to(device)
        self._weights = pad(log_weights[..., order.to(device)], (0, 1), value=-torch.inf)
        self._spans = torch.stack([degrees.cumsum(0) - degrees, degrees], -1).to(device)
        self._ranks = torch.arange(max(int(degrees.max()), 1), device=device)
        # States of like degree share a table, so that one state with many edges does not widen them all.
        levels = (degrees.clamp_min(1).float().log2() / 2).ceil()
        if len(self._ranks) * num_states <= 2 * len(order) + _SMALL:
            levels.zero_()
        groups = [(levels == level).nonzero()[:, 0] for level in levels.unique()]
        self._unsort = torch.cat(groups).argsort().to(device)
        self._tables = []
        for states in groups:
            edges = self._edges_into(states.to(device), max(int(degrees[states].max()), 1)).T.contiguous()
            self._tables.append((self._sources[edges], self._weights[..., edges]))

    def _edges_into(self, state: Tensor, width: int) -> Tensor:
        start, degree = pick_row(self._spans, state).split(1, -1)
        return torch.where(self._ranks[:width] < degree, start + self._ranks[:width], len(self._sources) - 1)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        parts = [
            semiring.sum(pick(scores, sources.view(-1)).unflatten(-1, sources.shape) + weights, -2)
            for sources, weights in self._tables
        ]
        return parts[0] if len(parts) == 1 else pick(torch.cat(parts, -1), self._unsort)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        edges = self._edges_into(state, len(self._ranks))
        return self._sources.take(edges), pick(self._weights, edges)


class _Product(Dense):
    """A dense part of a larger operator. Its sums are matrix products wherever that is exact for any scores."""

    def __init__(self, log_weights: Tensor) -> None:
        super().__init__(log_weights)
        shift = finite_max(log_weights, -2)
        self._shift, relative = shift.squeeze(-2), log_weights - shift
        # The best source reaches every target, so a sum is at least its least weight. Underflow loses far less.
        self._weights = None
        for dtype in [torch.float32] if log_weights.device.type == "mps" else [torch.float32, torch.float64]:
            wide_enough = torch.promote_types(log_weights.dtype, dtype) == dtype
            if wide_enough and holds(relative > 0.6 * math.log(torch.finfo(dtype).tiny), unknown=False):
                self._weights = exp_(relative.to(dtype))
                break

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        if semiring is not SUM or self._weights is None:
            return super().step(scores, t, semiring)
        dtype, shift = torch.promote_types(scores.dtype, self._weights.dtype), finite_max(scores)
        sums = torch.einsum("...i,...ij->...j", exp_((scores - shift).to(dtype)), self._weights.to(dtype))
        return safe_log(sums).to(scores.dtype) + shift + self._shift


def _as_part(part: Tensor | Transition) -> Transition:
    return part if isinstance(part, Transition) else _Product(part)


def _shared(parts: list[Transition]) -> tuple[torch.Size, int | None]:
    """The batch shape and the number of steps of an operator made of `parts`."""
    steps = {part.num_steps for part in parts} - {None}
    if not parts or len(steps) > 1:
        raise InputError("an operator needs at least one part, and its parts must cover the same number of steps")
    return broadcast_shapes(*(part.batch_shape for part in parts)), next(iter(steps), None)


class Factored(Transition):
    """Independent moves on each axis of a grid of states (a Kronecker product). The last axis varies fastest.

    With two factors, state `a * S_b + b` is the pair (a, b); `torch.unravel_index` splits a path into its axes.
    """

    def __init__(self, *factors: Tensor | Transition) -> None:
        self.factors = [_as_part(factor) for factor in factors]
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
        self.stages = [_as_part(stage) for stage in stages]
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
