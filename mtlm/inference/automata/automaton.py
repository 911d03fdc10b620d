"""Weighted finite automata: graphs whose arcs each emit an integer label, such as a note value in ticks.

One move is an arc, from a state to a junction, and then a silent step, from that junction to the next state.
A symbol is the index of a label among the sorted distinct labels.

Shapes: S states, J junctions, A arcs, X symbols, T labels in a sequence, and up to K arcs that emit one label.
"""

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
        block: [S] the block that each state belongs to. A state outside the mixes is a block of its own.
        arcs_playing: [X, K] the arcs that emit each symbol, padded with -1.
        mix_row, mix_column: [J] and [S]; the silent step from junction j to state i has its weight at
            `mix_row[j] + mix_column[i]` in `WeightedAutomaton.flat_mixes`.
        mix_width, mix_state: [J]; junction j leads to the `mix_width[j]` states from `mix_state[j]` on.
        arrays: all these tables by name, as NumPy arrays.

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

        # The mixes take the first junctions and states. The rest are "plain": a junction that is also a state.
        mixed_junctions = sum(blocks * junctions for blocks, junctions, _ in mixes)
        mixed_states = sum(blocks * states for blocks, _, states in mixes)
        self.num_plain = int(max(source.max() + 1 - mixed_states, target.max() + 1 - mixed_junctions, 0))
        self.num_states = mixed_states + self.num_plain
        self.num_junctions = mixed_junctions + self.num_plain

        # A plain state counts as a block of one junction and one state.
        shapes = np.array([*mixes, (self.num_plain, 1, 1)])
        junctions_per_block, states_per_block = np.repeat(shapes[:, 1:], shapes[:, 0], axis=0).T
        blocks = np.arange(len(states_per_block))
        junction_block = np.repeat(blocks, junctions_per_block)  # [J]
        state_block = np.repeat(blocks, states_per_block)  # [S]
        first_state = states_per_block.cumsum() - states_per_block  # of each block
        row_length = states_per_block[junction_block]  # [J]

        self.arrays: dict[str, np.ndarray] = {
            "source": source,
            "target": target,
            "symbol": symbol,
            "values": values,
            "block": state_block,
            "arcs_playing": _members(symbol, len(values)),
            "mix_row": row_length.cumsum() - row_length,
            "mix_column": np.arange(len(state_block)) - first_state[state_block],
            "mix_width": row_length,
            "mix_state": first_state[junction_block],
        }
        for name, table in self.arrays.items():
            self.register_buffer(name, torch.tensor(np.ascontiguousarray(table), dtype=torch.long), persistent=False)


def _members(group: np.ndarray, groups: int) -> np.ndarray:
    """[groups, K]: the indices i with `group[i] == g` in row g, padded with -1."""
    order = np.argsort(group, kind="stable")
    sorted_group = group[order]
    rank = np.arange(len(group)) - np.searchsorted(sorted_group, sorted_group)  # within its group
    table = np.full((groups, rank.max() + 1), -1)
    table[sorted_group, rank] = order
    return table


@dataclass(frozen=True, eq=False)
class WeightedAutomaton:
    """A graph with log weights. They need not be normalised, and -inf forbids. A path may end in any state.

    Attributes:
        graph: the states and arcs.
        log_init: [..., S] the state before the first arc.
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
        """[..., silent steps]: the mixes' log weights, flattened, and then a 0 for each plain state."""
        batch = self.log_mixes[0].shape[:-3] if self.log_mixes else ()
        plain = self.log_arcs.new_zeros(*batch, self.graph.num_plain)
        return torch.cat([*(mix.flatten(-3) for mix in self.log_mixes), plain], -1)

    def playing(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The automaton restricted to the known labels `values` [..., T], as a hidden Markov chain.

        The chain's K states at step t are the arcs that emit label t. The automaton must have no batch dimensions.

        Returns:
            arcs: [..., T, K] the arc that each state stands for.
            log_init: [..., K] the initial weight of each first arc's source.
            log_trans: [..., T - 1, K, K] the silent steps between consecutive arcs.
            log_arcs: [..., T, K] each arc's own weight; -inf for padding, and for a label that no arc emits.
        """
        arcs, log_init, log_arcs = self.arcs_playing(values)
        log_trans = self.moves(arcs[..., :-1, :], arcs[..., 1:, :])
        return arcs, log_init, log_trans, log_arcs

    def arcs_playing(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`playing` without `log_trans`, which takes most of its time and memory."""
        graph = self.graph
        symbol = torch.searchsorted(graph.values, values.contiguous()).clamp_max(len(graph.values) - 1)  # [..., T]
        padded = graph.arcs_playing[symbol]  # [..., T, K]
        arcs = padded.clamp_min(0)
        unknown_label = graph.values[symbol] != values
        absent = (padded < 0) | unknown_label.unsqueeze(-1)

        log_init = self.log_init[graph.source[arcs[..., 0, :]]]
        log_arcs = self.log_arcs[arcs].masked_fill(absent, -torch.inf)
        return arcs, log_init, log_arcs

    def moves(self, before: Tensor, after: Tensor) -> Tensor:
        """The log weights [..., K, K] of the silent steps from the arcs `before` [..., K] to the arcs `after`."""
        graph = self.graph
        junction = graph.target[before.unsqueeze(-1)]  # [..., K, 1]
        state = graph.source[after.unsqueeze(-2)]  # [..., 1, K]

        # A silent step stays within a block. Any other pair reads index 0, and is then forbidden.
        same_block = graph.block[graph.mix_state[junction]] == graph.block[state]
        log_steps = self.flat_mixes().take((graph.mix_row[junction] + graph.mix_column[state]).mul_(same_block))
        return log_steps.masked_fill(~same_block, -torch.inf)
