"""Automata of different shapes, side by side as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mtlm.inference.automata.automaton import ArcGraph, WeightedAutomaton
from mtlm.inference.automata.links import Edges, Links, on_device


class Wiring:
    """The graphs of B automata, each padded to S states, A arcs, J junctions, E silent steps and X symbols.

    Numbers run through the batch: item b's state i is `b * S + i`, and likewise for the rest. Junctions that no arc
    reaches are left out. A padding arc is in none of the links.

    Args:
        graphs: the distinct graphs.
        which: [B], each item's graph.
        values: [X], rising: every label of every graph.
        device: where the weights are.

    Attributes:
        source, target, symbol: [B * A] each arc's state, junction and symbol.
        step_row, step_column: the silent step from arc a to state i is `step_row[a] + step_column[i]`.
        block: [B * S] each state's block.
    """

    def __init__(self, graphs: Sequence[ArcGraph], which: np.ndarray, values: np.ndarray, device: torch.device) -> None:
        self._tables = [_tables(graph, values) for graph in graphs]
        self._which, self._device = which, device
        self.size, self.num_symbols, self.values = len(which), len(values), on_device(values, device)
        self.num_states = max(graph.num_states for graph in graphs)
        self.num_arcs = max(len(table["source"]) for table in self._tables)
        self.num_junctions = max(int(table["target"].max()) + 1 for table in self._tables)
        self.num_steps = max(int(table["mix_width"].sum()) for table in self._tables)
        self.one_arc_each = all(np.array_equal(t["source"], np.arange(len(t["block"]))) for t in self._tables)

        self.source = self._joined("source", self.num_arcs, self.num_states)
        self.target = self._joined("target", self.num_arcs, self.num_junctions)
        self.symbol = self._joined("symbol", self.num_arcs, self.num_symbols)
        self.step_row = self._joined("step_row", self.num_arcs, self.num_steps)
        self.step_column = self._joined("mix_column", self.num_states, 0)
        self.block = self._joined("block", self.num_states, self.num_states)

    def at_sources(self, states: Tensor) -> Tensor:
        """The rows [B * A, V] of `states` [B * S, V] from which the arcs leave."""
        return states if self.one_arc_each else states.index_select(0, self.source)

    @cached_property
    def arcs_to_junctions(self) -> Links:
        return self._arcs_by("target", self.num_junctions)

    @cached_property
    def arcs_to_sources(self) -> Links:
        return self._arcs_by("source", self.num_states)

    @cached_property
    def arcs_to_symbols(self) -> Links:
        return self._arcs_by("symbol", self.num_symbols)

    @cached_property
    def arcs_to_blocks(self) -> Links:
        return self._arcs_by("target_block", self.num_states)

    @cached_property
    def junctions_to_states(self) -> Links:
        """The silent steps."""
        graphs = [Edges(table["step"], table["step_junction"], table["step_state"]) for table in self._tables]
        return Links(graphs, self._which, (self.num_steps, self.num_junctions, self.num_states), self._device)

    def _arcs_by(self, name: str, count: int) -> Links:
        graphs = [Edges(arcs := np.arange(len(table[name])), arcs, table[name]) for table in self._tables]
        return Links(graphs, self._which, (self.num_arcs, self.num_arcs, count), self._device)

    def _joined(self, name: str, length: int, stride: int) -> Tensor:
        padded = np.stack([np.pad(table[name], (0, length - len(table[name]))) for table in self._tables])
        return on_device((padded[self._which] + stride * np.arange(self.size)[:, None]).ravel(), self._device)


def _tables(graph: ArcGraph, values: np.ndarray) -> dict[str, np.ndarray]:
    """A graph's tables, with its silent steps as edges and its junctions and symbols numbered anew."""
    own = graph.arrays
    reached, target = np.unique(own["target"], return_inverse=True)
    width = own["mix_width"][reached]
    junction = np.repeat(np.arange(len(reached)), width)
    column = np.arange(len(junction)) - (width.cumsum() - width)[junction]
    return own | {
        "target": target,
        "target_block": own["block"][own["mix_state"][own["target"]]],
        "symbol": np.searchsorted(values, own["values"])[own["symbol"]],
        "step_row": own["mix_row"][own["target"]],
        "step": own["mix_row"][reached][junction] + column,
        "step_junction": junction,
        "step_state": own["mix_state"][reached][junction] + column,
    }


def shared_values(automata: Sequence[WeightedAutomaton]) -> np.ndarray:
    """[X]: the labels that any of the automata emits, rising."""
    return np.unique(np.concatenate([automaton.graph.arrays["values"] for automaton in automata]))


@dataclass(frozen=True, eq=False)
class AutomatonBatch:
    """One automaton for each of B sequences. Build it with `of`.

    Attributes:
        wiring: their graphs. `wiring.values` [X] is the label of each symbol.
        log_init, log_arcs, log_steps: [B, S], [B, A] and [B, E], padded with -inf.

    Example:
        >>> ring = WeightedAutomaton(ArcGraph([(0, 1, 12), (1, 0, 24)]), torch.zeros(2), torch.zeros(2))
        >>> loop = WeightedAutomaton(ArcGraph([(0, 0, 6)]), torch.zeros(1), torch.zeros(1))
        >>> batch = AutomatonBatch.of([ring, loop, ring])
        >>> batch.log_arcs.shape, batch.wiring.values.tolist()
        (torch.Size([3, 2]), [6, 12, 24])
    """

    wiring: Wiring
    log_init: Tensor
    log_arcs: Tensor
    log_steps: Tensor

    @classmethod
    def of(cls, automata: Sequence[WeightedAutomaton], values: np.ndarray | None = None) -> "AutomatonBatch":
        """These B automata, none with batch dimensions. `values` [X] numbers the symbols; by default, their labels."""
        distinct = {automaton: index for index, automaton in enumerate(dict.fromkeys(automata))}
        graphs = {graph: index for index, graph in enumerate(dict.fromkeys(each.graph for each in distinct))}
        device, which = automata[0].log_init.device, np.array([graphs[each.graph] for each in automata])
        rows = on_device(np.array([distinct[each] for each in automata]), device)

        def stacked(weights: Callable[[WeightedAutomaton], Tensor]) -> Tensor:
            return pad_sequence([weights(each) for each in distinct], True, -torch.inf).index_select(0, rows)

        wiring = Wiring(list(graphs), which, shared_values(list(distinct)) if values is None else values, device)
        log_init, log_arcs = stacked(lambda each: each.log_init), stacked(lambda each: each.log_arcs)
        return cls(wiring, log_init, log_arcs, stacked(WeightedAutomaton.flat_mixes))

    def reweighted(self, automaton: WeightedAutomaton) -> "AutomatonBatch":
        """A batch on one graph, with the weights [B, ...] of `automaton` on that graph. It saves wiring it again."""
        weights = {"log_init": automaton.log_init, "log_arcs": automaton.log_arcs, "log_steps": automaton.flat_mixes()}
        tables = {name: table.expand(self.wiring.size, -1).contiguous() for name, table in weights.items()}
        return replace(self, **tables)  # type: ignore[arg-type]
