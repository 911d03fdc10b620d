"""A batch of weighted automata of different sizes, padded and numbered as one disconnected graph.

An arc leads from a state to a junction and emits a symbol, which is an index into the batch's labels. A silent step
then leads from the junction to one of a block of states. See `automaton.ArcGraph`.

Shapes: B automata, each padded to S states, A arcs, J junctions, E silent steps and X symbols. V is the width of a row
of scores, such as a number of tempi.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mtlm.inference.automata.automaton import ArcGraph, WeightedAutomaton
from mtlm.inference.automata.links import Edges, Links, on_device
from mtlm.inference.kernels.trellis_tables import GraphTables

_GRAPHS_KEPT = 64
"""How many graphs keep their index tables from one call to the next: more than a model has metres."""


class Wiring:
    """The index tables of the graphs of B automata, without weights.

    Numbers run through the batch: item b's state i is `b * S + i`, and likewise for the rest. Junctions that no arc
    reaches are left out. A padding arc is in none of the links.

    Args:
        graphs: the distinct graphs.
        which: [B], each item's graph.
        values: [X], rising: every label of every graph.
        device: where the weights are.

    Attributes:
        size: B.
        source, target, symbol: [B * A] each arc's state, junction and symbol.
        step_row, step_column: [B * A] and [B * S]; the silent step from arc a to state i is
            `step_row[a] + step_column[i]`.
        block: [B * S] each state's block.
        one_arc_each: whether arc i is the only one to leave state i, in every graph.
    """

    def __init__(self, graphs: Sequence[ArcGraph], which: np.ndarray, values: np.ndarray, device: torch.device) -> None:
        self._tables = [_tables(graph) | {"symbol": _symbols(graph, values)} for graph in graphs]
        self._which = which
        self._device = device
        self.values = on_device(values, device)

        self.size = len(which)
        self.num_symbols = len(values)
        self.num_states = max(graph.num_states for graph in graphs)
        self.num_arcs = max(len(table["source"]) for table in self._tables)
        self.num_junctions = max(int(table["target"].max()) + 1 for table in self._tables)
        self.num_steps = max(int(table["mix_width"].sum()) for table in self._tables)
        self.one_arc_each = all(
            np.array_equal(table["source"], np.arange(len(table["block"]))) for table in self._tables
        )

        self.source = self._batched("source", self.num_arcs, stride=self.num_states)
        self.target = self._batched("target", self.num_arcs, stride=self.num_junctions)
        self.symbol = self._batched("symbol", self.num_arcs, stride=self.num_symbols)
        self.step_row = self._batched("step_row", self.num_arcs, stride=self.num_steps)
        self.step_column = self._batched("mix_column", self.num_states, stride=0)
        self.block = self._batched("block", self.num_states, stride=self.num_states)

    def at_sources(self, states: Tensor) -> Tensor:
        """The rows [B * A, V] of `states` [B * S, V] from which the arcs leave."""
        return states if self.one_arc_each else states.index_select(0, self.source)

    @cached_property
    def arcs_to_junctions(self) -> Links:
        """Each arc to the junction that it enters."""
        return self._arcs_by("target", self.num_junctions)

    @cached_property
    def arcs_to_sources(self) -> Links:
        """Each arc to the state that it leaves."""
        return self._arcs_by("source", self.num_states)

    @cached_property
    def arcs_to_blocks(self) -> Links:
        """Each arc to the block of states that can follow it."""
        return self._arcs_by("target_block", self.num_states)

    @cached_property
    def junctions_to_states(self) -> Links:
        """The silent steps."""
        graphs = [Edges(table["step"], table["step_junction"], table["step_state"]) for table in self._tables]
        return Links(graphs, self._which, (self.num_steps, self.num_junctions, self.num_states), self._device)

    @cached_property
    def for_kernels(self) -> tuple[GraphTables, Tensor]:
        """The graphs as the kernels take them, and [B, E] the index in `log_steps` of each of their silent steps."""
        arc_table = np.zeros((len(self._tables), self.num_arcs, 4), np.int32)
        arc_starts = np.zeros((len(self._tables), self.num_junctions + 1), np.int32)
        state_table = np.zeros((len(self._tables), self.num_states, 4), np.int32)
        step_order = np.zeros((len(self._tables), max(len(table["step"]) for table in self._tables)), np.int64)
        state_table[..., -1] = 1  # A padding state is a block of its own, with no junction.

        for index, table in enumerate(self._tables):
            arcs = table["arcs_by_target"]
            junctions = table["target"][arcs]
            arc_table[index, : len(arcs)] = np.stack([arcs, table["source"][arcs], table["symbol"][arcs], junctions], 1)
            arc_starts[index] = np.searchsorted(junctions, np.arange(self.num_junctions + 1))
            state_table[index, : len(table["block"])] = table["state_table"]
            step_order[index, : len(table["step"])] = table["steps_by_state"]

        tables = (
            on_device(each[self._which], self._device, torch.int32) for each in (arc_table, arc_starts, state_table)
        )
        return GraphTables(*tables), on_device(step_order[self._which], self._device)

    def _arcs_by(self, name: str, count: int) -> Links:
        """An edge from each arc, with that arc's weight, to its entry in the table `name`, which is below `count`."""
        graphs = []
        for table in self._tables:
            arcs = np.arange(len(table[name]))
            graphs.append(Edges(name=arcs, source=arcs, target=table[name]))
        return Links(graphs, self._which, (self.num_arcs, self.num_arcs, count), self._device)

    def _batched(self, name: str, length: int, stride: int) -> Tensor:
        """[B * length]: each item's table `name`, padded with 0, and raised by `b * stride` for item b."""
        padded = np.stack([np.pad(table[name], (0, length - len(table[name]))) for table in self._tables])
        offsets = stride * np.arange(self.size)[:, None]  # [B, 1]
        return on_device((padded[self._which] + offsets).ravel(), self._device)


@lru_cache(_GRAPHS_KEPT)
def _tables(graph: ArcGraph) -> dict[str, np.ndarray]:
    """`graph.arrays`, with its silent steps listed as edges, and only the junctions that an arc reaches."""
    own = graph.arrays
    reached, target = np.unique(own["target"], return_inverse=True)

    # One entry for each silent step: the junction that it leaves, and its rank among that junction's steps.
    width = own["mix_width"][reached]
    first_step = width.cumsum() - width
    junction = np.repeat(np.arange(len(reached)), width)
    column = np.arange(len(junction)) - first_step[junction]
    step = own["mix_row"][reached][junction] + column
    step_state = own["mix_state"][reached][junction] + column

    # The rows of `GraphTables.state_table`. The junctions of a block are neighbours, and so are its states.
    block = own["block"]
    junction_block = block[own["mix_state"][reached]]
    first_junction = np.searchsorted(junction_block, block)
    junctions = np.searchsorted(junction_block, block, side="right") - first_junction
    state_table = np.stack([junctions.cumsum() - junctions, first_junction, junctions, np.bincount(block)[block]], 1)

    return own | {
        "target": target,
        "target_block": junction_block[target],
        "arcs_by_target": target.argsort(kind="stable"),
        "step_row": own["mix_row"][own["target"]],
        "step": step,
        "step_junction": junction,
        "step_state": step_state,
        "steps_by_state": step[step_state.argsort(kind="stable")],
        "state_table": state_table,
    }


def _symbols(graph: ArcGraph, values: np.ndarray) -> np.ndarray:
    """[A]: the place of each arc's label among the batch's labels `values` [X]."""
    return np.searchsorted(values, graph.arrays["values"])[graph.arrays["symbol"]]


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
        device = automata[0].log_init.device

        # Items often share an automaton or a graph, which is then prepared once.
        automaton_index = {automaton: index for index, automaton in enumerate(dict.fromkeys(automata))}
        distinct = list(automaton_index)
        graphs = list(dict.fromkeys(automaton.graph for automaton in distinct))
        graph_index = {graph: index for index, graph in enumerate(graphs)}
        graph_of_item = np.array([graph_index[automaton.graph] for automaton in automata])  # [B]
        automaton_of_item = on_device(np.array([automaton_index[automaton] for automaton in automata]), device)

        def stacked(weights: Callable[[WeightedAutomaton], Tensor]) -> Tensor:
            rows = [weights(automaton) for automaton in distinct]
            padded = pad_sequence(rows, batch_first=True, padding_value=-torch.inf)
            return padded.index_select(0, automaton_of_item)

        if values is None:
            values = shared_values(distinct)
        return cls(
            wiring=Wiring(graphs, graph_of_item, values, device),
            log_init=stacked(lambda automaton: automaton.log_init),
            log_arcs=stacked(lambda automaton: automaton.log_arcs),
            log_steps=stacked(WeightedAutomaton.flat_mixes),
        )

    def reweighted(self, automaton: WeightedAutomaton) -> "AutomatonBatch":
        """This batch with the weights [B, ...] of `automaton`, whose graph all items must have. Reuses the wiring."""
        weights = {"log_init": automaton.log_init, "log_arcs": automaton.log_arcs, "log_steps": automaton.flat_mixes()}
        tables = {name: table.expand(self.wiring.size, -1).contiguous() for name, table in weights.items()}
        return replace(self, **tables)  # type: ignore[arg-type]
