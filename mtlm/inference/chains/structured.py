"""HMM transition matrices whose structure makes a step cheaper than a dense one: banded, sparse, Kronecker, product.

Each is a `Transition` in log space. `step` merges `scores[..., i] + A[i, j]` over the source states i, by logsumexp or
by max. `predecessors` lists the sources [..., K] and log weights [..., K] of the moves into a state, for tracing back.
`as_layers` gives the same step to the kernels.

Shapes: S states, K moves into one state, E edges, and `...` for the batch.
"""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference.chains.layers import Layer, along_axis
from mtlm.inference.chains.transitions import Dense, Transition, broadcast_shapes, layers_of, pick, pick_row
from mtlm.inference.checks import branches_on_sizes, holds
from mtlm.inference.semirings import SUM, Semiring, exp_, finite_max, safe_log

_SMALL = 4096
"""The elements below which a tensor operation's time is all overhead, so that padding is free. Set by hand."""
_MOST_EDGES = 2**22
"""The most edges that a part may have in a larger operator's layers, whose tables then take 100 MB. Set by hand."""
_SAFE_RANGE = 0.6
"""The share of a dtype's range of negative exponents that a matrix may span and be used outside log space.

The rest is a margin that makes underflow negligible. Set by hand.
"""


class Banded(Transition):
    """Moves to nearby states: `log_weights[..., i, k]` leads from state i to state `i + lowest + k`.

    Args:
        log_weights: [..., S, K]; `expand` one kernel to give it to every state. Moves out of range are dropped.
        lowest: the move of column 0. By default the band is centred: `-(K // 2)`.
    """

    @branches_on_sizes
    def __init__(self, log_weights: Tensor, lowest: int | None = None) -> None:
        if log_weights.dim() < 2:
            raise InputError(f"a band must have shape [..., S, K], not {list(log_weights.shape)}")
        *batch, states, width = log_weights.shape
        super().__init__(states, batch)
        lowest = -(width // 2) if lowest is None else lowest
        highest = lowest + width - 1

        # `step` slides a window of S states over the padded scores. Window k holds the source j - highest + k of each
        # target j, so the band is stored by target too.
        self._padding = (max(highest, 0), max(-lowest, 0))
        self._first_window = max(-highest, 0)
        window = torch.arange(width, device=log_weights.device)[:, None]  # [K, 1]
        sources = torch.arange(states, device=log_weights.device) - highest + window  # [K, S]
        clamped = sources.clamp(0, states - 1)
        by_target = log_weights[..., clamped, width - 1 - window]  # [..., K, S]
        self._weights = by_target.masked_fill(clamped != sources, -torch.inf)

        # The same for `predecessors`, with a row for each target.
        self._sources = clamped.T.contiguous()  # [S, K]
        self._weights_into = self._weights.mT  # [..., S, K]

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        padded = pad(scores, self._padding, value=-torch.inf)
        windows = padded.unfold(-1, self.num_states, 1)
        at_sources = windows.narrow(-2, self._first_window, self._weights.shape[-2])  # [..., K, S]
        return semiring.sum(at_sources + self._weights, -2)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        return pick_row(self._sources, state), pick_row(self._weights_into, state)

    def as_layers(self) -> list[Layer] | None:
        return [Layer(self._sources.T, self._weights)]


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
        device = log_weights.device
        sources = sources.cpu().long()
        targets = targets.cpu().long()
        if not sources.shape == targets.shape == log_weights.shape[-1:]:
            raise InputError("sources [E], targets [E] and log_weights [..., E] must list the same edges")
        if ((sources < 0) | (sources >= self.num_sources) | (targets < 0) | (targets >= num_states)).any():
            raise InputError(f"an edge lies outside the {self.num_sources} x {num_states} states")

        # The edges are sorted by target, as in a CSR matrix. A last, forbidden edge serves as padding.
        order = targets.argsort(stable=True)
        degrees = torch.bincount(targets, minlength=num_states)  # [S]: the edges into each state
        self._sources = pad(sources[order], (0, 1)).to(device)  # [E + 1]
        self._weights = pad(log_weights[..., order.to(device)], (0, 1), value=-torch.inf)  # [..., E + 1]
        self._spans = torch.stack([degrees.cumsum(0) - degrees, degrees], -1).to(device)  # [S, 2]: first edge, degree
        self._ranks = torch.arange(max(int(degrees.max()), 1), device=device)  # [K]

        # `step` reads one padded table for each group of states.
        groups = _groups_of_like_degree(degrees)
        self._unsort = torch.cat(groups).argsort().to(device)  # [S]: from the groups' order to the states'
        self._tables = []
        for states in groups:
            width = max(int(degrees[states].max()), 1)
            edges = self._edges_into(states.to(device), width).T.contiguous()  # [width, states]
            self._tables.append((self._sources[edges], self._weights[..., edges]))

    def _edges_into(self, state: Tensor, width: int) -> Tensor:
        """[..., width]: the indices of the edges into `state` [...], padded with the forbidden edge."""
        start, degree = pick_row(self._spans, state).split(1, -1)
        ranks = self._ranks[:width]
        return torch.where(ranks < degree, start + ranks, len(self._sources) - 1)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        parts = []
        for sources, weights in self._tables:
            terms = pick(scores, sources.view(-1)).unflatten(-1, sources.shape) + weights  # [..., width, states]
            parts.append(semiring.sum(terms, -2))
            del terms  # One table's terms at a time.
        return parts[0] if len(parts) == 1 else pick(torch.cat(parts, -1), self._unsort)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        edges = self._edges_into(state, len(self._ranks))
        return self._sources.take(edges), pick(self._weights, edges)

    def as_layers(self) -> list[Layer] | None:
        layers = [Layer(sources, weights) for sources, weights in self._tables]
        if len(layers) > 1:
            in_order = self.num_sources + self._unsort[None]
            layers.append(Layer(in_order, self._weights.new_zeros(in_order.shape)))
        return layers


def _groups_of_like_degree(degrees: Tensor) -> list[Tensor]:
    """The states in groups whose `degrees` [S] lie within a factor of 4, so that no state's edges widen every table.

    There is a single group if padding all states alike costs little more than twice the edges.
    """
    degree_class = (degrees.clamp_min(1).float().log2() / 2).ceil()
    padded_size = max(int(degrees.max()), 1) * len(degrees)
    if padded_size <= 2 * int(degrees.sum()) + _SMALL:
        degree_class.zero_()
    return [(degree_class == each).nonzero()[:, 0] for each in degree_class.unique()]


class Product(Dense):
    """A matrix whose logsumexp is a matrix product, if that is exact for any scores."""

    def __init__(self, log_weights: Tensor) -> None:
        super().__init__(log_weights)
        shift = finite_max(log_weights, -2)
        self._shift = shift.squeeze(-2)  # [..., S]: the largest weight into each state
        relative = log_weights - shift

        # The best source reaches every target, so a sum is at least its least weight. Underflow loses far less.
        # Take the narrowest dtype that holds the weights so, or else stay in log space.
        self._weights = None
        dtypes = [torch.float32] if log_weights.device.type == "mps" else [torch.float32, torch.float64]
        for dtype in dtypes:
            wide_enough = torch.promote_types(log_weights.dtype, dtype) == dtype
            least = _SAFE_RANGE * math.log(torch.finfo(dtype).tiny)
            if wide_enough and holds(relative > least, unknown=False):
                self._weights = exp_(relative.to(dtype))
                break

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        if semiring is not SUM or self._weights is None:
            return super().step(scores, t, semiring)
        dtype = torch.promote_types(scores.dtype, self._weights.dtype)
        shift = finite_max(scores)
        probabilities = exp_((scores - shift).to(dtype))
        sums = torch.einsum("...i,...ij->...j", probabilities, self._weights.to(dtype))
        return safe_log(sums).to(scores.dtype) + shift + self._shift

    def as_layers(self) -> list[Layer] | None:
        return super().as_layers()


def _as_part(part: Tensor | Transition) -> Transition:
    return part if isinstance(part, Transition) else Product(part)


def _shared(parts: list[Transition]) -> tuple[torch.Size, int | None]:
    """The batch shape and the number of steps of an operator made of `parts`."""
    steps = [part.num_steps for part in parts if part.num_steps is not None]
    if not parts or any(each != steps[0] for each in steps[1:]):
        raise InputError("an operator needs at least one part, and its parts must cover the same number of steps")
    return broadcast_shapes(*(part.batch_shape for part in parts)), steps[0] if steps else None


def _in_series(parts: list[Transition], strides: list[int], num_sources: int) -> list[Layer] | None:
    """The layers of one part after another. Each moves along the axis of the states that has its stride."""
    layers: list[Layer] = []
    nodes = None
    for part, stride in zip(parts, strides, strict=True):
        own = layers_of(part)
        if own is None:
            return None
        if nodes is None:
            nodes = torch.arange(num_sources, device=own[0].sources.device)
        copies = nodes.numel() // part.num_sources
        if copies * sum(layer.sources.numel() for layer in own) > _MOST_EDGES:
            return None
        first = num_sources + sum(layer.sources.shape[1] for layer in layers)
        placed, nodes = along_axis(own, nodes.view(-1, part.num_sources, stride), first)
        layers += placed
    return layers


class Factored(Transition):
    """Independent moves on each axis of a grid of states (a Kronecker product). The last axis varies fastest.

    With two factors, state `a * S_b + b` is the pair (a, b); `torch.unravel_index` splits a path into its axes.
    """

    def __init__(self, *factors: Tensor | Transition) -> None:
        self.factors = [_as_part(factor) for factor in factors]
        batch_shape, steps = _shared(self.factors)
        self._source_grid = [factor.num_sources for factor in self.factors]
        states = math.prod([factor.num_states for factor in self.factors])
        super().__init__(states, batch_shape, num_sources=math.prod(self._source_grid), num_steps=steps)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        # The grid's axes go before the batch, where a factor's own batch dimensions broadcast over them.
        grid = scores.movedim(-1, 0).unflatten(0, self._source_grid)  # [S_a, S_b, ..., *batch]
        for axis, factor in enumerate(self.factors):
            grid = factor.step(grid.movedim(axis, -1), t, semiring).movedim(-1, axis)
        return grid.flatten(0, len(self.factors) - 1).movedim(0, -1)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        # Every combination of one predecessor on each axis: K is the product of the factors' own.
        stride = self.num_states // self.factors[0].num_states
        sources, weights = self.factors[0].predecessors(state // stride, t)
        for factor in self.factors[1:]:
            stride //= factor.num_states
            coordinate = state // stride % factor.num_states
            own_sources, own_weights = factor.predecessors(coordinate, t)
            sources = (sources.unsqueeze(-1) * factor.num_sources + own_sources.unsqueeze(-2)).flatten(-2)
            weights = (weights.unsqueeze(-1) + own_weights.unsqueeze(-2)).flatten(-2)
        return sources, weights

    def as_layers(self) -> list[Layer] | None:
        # The last axis goes first, so that a trace-back breaks ties as `predecessors` does: by the first axis.
        factors = self.factors[::-1]
        strides = [math.prod([later.num_states for later in factors[:done]]) for done in range(len(factors))]
        return _in_series(factors, strides, self.num_sources)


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
        sources = self.stages[0].num_sources
        super().__init__(self.stages[-1].num_states, batch_shape, num_sources=sources, num_steps=steps)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        for stage in self.stages:
            scores = stage.step(scores, t, semiring)
        return scores

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        sources, weights = self.stages[-1].predecessors(state, t)
        for stage in reversed(self.stages[:-1]):
            # Each of the K hidden states found so far has K' predecessors. K goes first, to broadcast like a batch.
            hidden = sources.expand(*state.shape, -1).movedim(-1, 0)  # [K, ...]
            earlier_sources, earlier_weights = stage.predecessors(hidden, t)
            earlier_sources = earlier_sources.expand(*hidden.shape, -1).movedim(0, -2)  # [..., K, K']
            earlier_weights = earlier_weights.expand(*hidden.shape, -1).movedim(0, -2)
            sources = earlier_sources.flatten(-2)
            weights = (earlier_weights + weights.unsqueeze(-1)).flatten(-2)
        return sources, weights

    def as_layers(self) -> list[Layer] | None:
        return _in_series(self.stages, [1] * len(self.stages), self.num_sources)
