"""Weighted automata: graphs whose arcs each emit an integer label."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn


class ArcGraph(nn.Module):
    """The states and arcs of an automaton, without weights.

    Without `mixes`, an arc leads from a state to a state. With them it leads to a junction, from which a silent dense
    step chooses the next state, so that a large transition matrix is kept as small factors. A mix `(B, C, D)` is B
    blocks that each join the next C junctions to the next D states. Junctions left over are the states left over.

    Args:
        arcs: a row `(source, target, label)` for each of the A arcs.
        mixes: the shape of each mix.

    Attributes:
        source, target, symbol: [A]; an arc emits `values[symbol]`.
        values: [X] the distinct labels, rising.
        arrays: every table of the graph, on the host.

    Example:
        >>> graph = ArcGraph([(0, 1, 12), (1, 0, 12), (0, 0, 24)])
        >>> graph.num_states, graph.values.tolist(), graph.symbol.tolist()
        (2, [12, 24], [0, 0, 1])
    """

    source: Tensor
    target: Tensor
    symbol: Tensor
    values: Tensor
    block: Tensor
    arcs_playing: Tensor
    mix_row: Tensor
    mix_column: Tensor
    mix_width: Tensor
    mix_state: Tensor

    def __init__(
        self, arcs: Sequence[tuple[int, int, int]] | np.ndarray, mixes: Sequence[tuple[int, int, int]] = ()
    ) -> None:
        super().__init__()
        source, target, labels = np.array(arcs, dtype=np.int64).T
        values, symbol = np.unique(labels, return_inverse=True)
        self.mixes = tuple(mixes)
        joined, entered = sum(b * c for b, c, _ in mixes), sum(b * d for b, _, d in mixes)
        self.num_plain = int(max(source.max() + 1 - entered, target.max() + 1 - joined, 0))
        self.num_states, self.num_junctions = entered + self.num_plain, joined + self.num_plain

        # A plain state is a block of one junction and one state. The mixes' weights, flattened and followed by a 0
        # for each plain state, hold the step from junction j to state i at `mix_row[j] + mix_column[i]`.
        # Junction j leads to the `mix_width[j]` states from `mix_state[j]` on.
        shapes = np.array([*mixes, (self.num_plain, 1, 1)])
        rows, columns = np.repeat(shapes[:, 1:], shapes[:, 0], axis=0).T
        junction_block, block = np.repeat(np.arange(len(rows)), rows), np.repeat(np.arange(len(rows)), columns)
        row_length, first_state = columns[junction_block], columns.cumsum() - columns
        self.arrays: dict[str, np.ndarray] = {
            "source": source,
            "target": target,
            "symbol": symbol,
            "values": values,
            "block": block,
            "arcs_playing": _members(symbol, len(values)),
            "mix_row": row_length.cumsum() - row_length,
            "mix_column": np.arange(len(block)) - first_state[block],
            "mix_width": row_length,
            "mix_state": first_state[junction_block],
        }
        for name, table in self.arrays.items():
            self.register_buffer(name, torch.tensor(np.ascontiguousarray(table), dtype=torch.long), persistent=False)


def _members(group: np.ndarray, groups: int) -> np.ndarray:
    """[groups, K]: the indices i with `group[i] == g` in row g, padded with -1."""
    order = np.argsort(group, kind="stable")
    rank = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    table = np.full((groups, rank.max() + 1), -1)
    table[group[order], rank] = order
    return table


@dataclass(frozen=True, eq=False)
class WeightedAutomaton:
    """A graph with log weights. They need not be normalised, and -inf forbids. A path may end in any state.

    Attributes:
        graph: the states and arcs.
        log_init: [..., states] before the first arc.
        log_arcs: [..., A], in the order of the graph's arcs.
        log_mixes: [..., B, C, D] for each of the graph's mixes.

    Example:
        >>> graph = ArcGraph([(0, 1, 12), (1, 0, 12), (0, 0, 24)])
        >>> WeightedAutomaton(graph, torch.zeros(2), torch.tensor([-1.0, 0, -2])).tempered(0.5).log_arcs.tolist()
        [-0.5, 0.0, -1.0]
    """

    graph: ArcGraph
    log_init: Tensor
    log_arcs: Tensor
    log_mixes: tuple[Tensor, ...] = ()

    def tempered(self, weight: float) -> Self:
        """The same automaton with its probabilities raised to the power `weight`."""
        mixes = tuple(weight * mix for mix in self.log_mixes)
        return replace(self, log_init=weight * self.log_init, log_arcs=weight * self.log_arcs, log_mixes=mixes)

    def flat_mixes(self) -> Tensor:
        """All silent steps in the layout of the graph's `mix_row` and `mix_column`."""
        batch = self.log_mixes[0].shape[:-3] if self.log_mixes else ()
        plain = self.log_arcs.new_zeros(*batch, self.graph.num_plain)
        return torch.cat([*(mix.flatten(-3) for mix in self.log_mixes), plain], -1)

    def playing(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The small chain whose K states at each of the known labels `values` [..., T] are the arcs that emit it.

        The automaton itself must have no batch dimensions.

        Returns:
            The arcs [..., T, K], then the log weights: first [..., K], moves [..., T - 1, K, K] and arcs [..., T, K].
        """
        arcs, first, played = self.arcs_playing(values)
        return arcs, first, self.moves(arcs[..., :-1, :], arcs[..., 1:, :]), played

    def arcs_playing(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`playing` without its moves, which are the most of it."""
        graph = self.graph
        symbol = torch.searchsorted(graph.values, values.contiguous()).clamp_max(len(graph.values) - 1)
        padded = graph.arcs_playing[symbol]
        arcs, absent = padded.clamp_min(0), (padded < 0) | (graph.values[symbol] != values).unsqueeze(-1)
        first, played = self.log_init[graph.source[arcs[..., 0, :]]], self.log_arcs[arcs]
        return arcs, first, played.masked_fill(absent, -torch.inf)

    def moves(self, before: Tensor, after: Tensor) -> Tensor:
        """The log weights [..., K, K] of the silent steps from the arcs `before` [..., K] to the arcs `after`."""
        graph = self.graph
        junction, state = graph.target[before.unsqueeze(-1)], graph.source[after.unsqueeze(-2)]
        joined = graph.block[graph.mix_state[junction]] == graph.block[state]
        moves = self.flat_mixes().take((graph.mix_row[junction] + graph.mix_column[state]).mul_(joined))
        return moves.masked_fill(~joined, -torch.inf)
