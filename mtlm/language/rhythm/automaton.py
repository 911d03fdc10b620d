"""The one form that every rhythm model takes for inference: a weighted automaton that emits note values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from mtlm.music import Meter


class Graph(nn.Module):
    """The states and arcs of an automaton, without weights. A state stands at an onset, and an arc plays one note.

    Without `mixes`, an arc leads from a state to a state. With them it leads to a junction, from which a silent dense
    step chooses the next state, so that a large transition matrix is kept as small factors. A mix `(B, C, D)` is B
    blocks that each join the next C junctions to the next D states. Junctions left over are the states left over.

    Args:
        arcs: a row `(source, target, note value in ticks)` for each of the A arcs.
        mixes: the shape of each mix.
        position: each state's ticks after the bar line, for a model that knows them.

    Attributes:
        source, target, symbol: [A]; an arc plays `values[symbol]`.
        values: [X] the distinct note values in ticks.
    """

    source: Tensor
    target: Tensor
    symbol: Tensor
    values: Tensor
    position: Tensor | None
    by_target: Tensor
    target_start: Tensor
    by_source: Tensor
    source_start: Tensor
    block: Tensor
    arcs_into: Tensor
    arcs_playing: Tensor
    mix_row: Tensor
    mix_column: Tensor
    mix_width: Tensor
    mix_state: Tensor

    def __init__(
        self,
        arcs: Sequence[tuple[int, int, int]] | np.ndarray,
        mixes: Sequence[tuple[int, int, int]] = (),
        position: Sequence[int] | np.ndarray | None = None,
    ) -> None:
        super().__init__()
        source, target, ticks = np.array(arcs, dtype=np.int64).T
        values, symbol = np.unique(ticks, return_inverse=True)
        self.mixes = tuple(mixes)
        joined, entered = sum(b * c for b, c, _ in mixes), sum(b * d for b, _, d in mixes)
        self.num_plain = int(max(source.max() + 1 - entered, target.max() + 1 - joined, 0))
        self.num_states, self.num_junctions = entered + self.num_plain, joined + self.num_plain
        self.one_arc_each = np.array_equal(source, np.arange(self.num_states))

        # A plain state is a block of one junction and one state. The mixes' weights, flattened and followed by a 0
        # for each plain state, hold the step from junction j to state i at `mix_row[j] + mix_column[i]`.
        # Junction j leads to the `mix_width[j]` states from `mix_state[j]` on.
        shapes = np.array([*mixes, (self.num_plain, 1, 1)])
        rows, columns = np.repeat(shapes[:, 1:], shapes[:, 0], axis=0).T
        junction_block, block = np.repeat(np.arange(len(rows)), rows), np.repeat(np.arange(len(rows)), columns)
        row_length, first_state = columns[junction_block], columns.cumsum() - columns
        by_source, by_target = np.argsort(source, kind="stable"), np.argsort(target, kind="stable")
        tables = {
            "source": source,
            "target": target,
            "symbol": symbol,
            "values": values,
            "position": position,
            "by_target": by_target,
            "target_start": np.searchsorted(target[by_target], np.arange(self.num_junctions)),
            "by_source": by_source,
            "source_start": np.searchsorted(source[by_source], np.arange(self.num_states)),
            "block": block,
            "arcs_into": members(junction_block[target], len(rows)),
            "arcs_playing": members(symbol, len(values)),
            "mix_row": row_length.cumsum() - row_length,
            "mix_column": np.arange(len(block)) - first_state[block],
            "mix_width": row_length,
            "mix_state": first_state[junction_block],
        }
        for name, table in tables.items():
            tensor = None if table is None else torch.tensor(np.ascontiguousarray(table), dtype=torch.long)
            self.register_buffer(name, tensor, persistent=False)


def members(group: np.ndarray, groups: int) -> np.ndarray:
    """[groups, K]: the indices i with `group[i] == g` in row g, padded with -1."""
    order = np.argsort(group, kind="stable")
    rank = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    table = np.full((groups, rank.max() + 1), -1)
    table[group[order], rank] = order
    return table


@dataclass(frozen=True, eq=False)
class Automaton:
    """A graph with log weights. Leading dimensions are a batch, such as the chains of a sampler.

    Attributes:
        graph: the states and arcs.
        log_init: [..., states] at the first onset.
        log_arcs: [..., A], in the order of the graph's arcs.
        log_mixes: [..., B, C, D] for each of the graph's mixes.
        meter: the metre that the graph's positions count in, if they count whole bars.
    """

    graph: Graph
    log_init: Tensor
    log_arcs: Tensor
    log_mixes: tuple[Tensor, ...] = ()
    meter: Meter | None = None

    def tempered(self, weight: float) -> "Automaton":
        """The same automaton with its probabilities raised to the power `weight`."""
        mixes = tuple(weight * mix for mix in self.log_mixes)
        return Automaton(self.graph, weight * self.log_init, weight * self.log_arcs, mixes, self.meter)

    def flat_mixes(self) -> Tensor:
        """All silent steps in the layout of the graph's `mix_row` and `mix_column`."""
        batch = self.log_mixes[0].shape[:-3] if self.log_mixes else ()
        plain = self.log_arcs.new_zeros(*batch, self.graph.num_plain)
        return torch.cat([*(mix.flatten(-3) for mix in self.log_mixes), plain], -1)

    def playing(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The small chain whose K states at each of T known `values` are the arcs that play it. Takes no batch.

        Returns:
            The arcs [T, K], then the chain's log weights: first [K], moves [T - 1, K, K] and arcs [T, K].
        """
        graph = self.graph
        symbol = torch.searchsorted(graph.values, values).clamp_max(len(graph.values) - 1)
        padded = graph.arcs_playing[symbol]
        arcs, absent = padded.clamp_min(0), (padded < 0) | (graph.values[symbol] != values).unsqueeze(-1)
        junction, state = graph.target[arcs[:-1]].unsqueeze(-1), graph.source[arcs[1:]].unsqueeze(-2)
        joined = graph.block[graph.mix_state[junction]] == graph.block[state]
        moves = self.flat_mixes()[(graph.mix_row[junction] + graph.mix_column[state]) * joined]
        first, played = self.log_init[graph.source[arcs[0]]], self.log_arcs[arcs].masked_fill(absent, -torch.inf)
        return arcs, first, moves.masked_fill(~joined, -torch.inf), played
