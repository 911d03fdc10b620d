"""The one form that every rhythm model takes for inference: a weighted automaton that emits note values.

Shapes: A arcs, X distinct note values. A *mix* is a silent step between two notes, with a block-diagonal matrix of B
blocks, each from C junctions (where arcs end) to D states. Times are ticks, 24 to a quarter note.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mtlm.inference import ArcGraph, WeightedAutomaton
from mtlm.music import Meter


class Graph(ArcGraph):
    """The states and arcs of an automaton, without weights. A state stands at an onset, and an arc plays one note.

    Args:
        arcs: a row `(source, target, note value in ticks)` for each of the A arcs.
        mixes: silent steps that keep a large transition matrix as small factors; see `mtlm.inference.ArcGraph`.
        position: each state's ticks after the bar line, for a model that knows them.

    Attributes:
        source, target, symbol: [A]; an arc plays `values[symbol]`.
        values: [X] the distinct note values in ticks.

    Example:
        >>> Graph([(0, 1, 24), (1, 0, 24), (0, 0, 48)], position=[0, 24]).values.tolist()
        [24, 48]
    """

    position: Tensor | None

    def __init__(
        self,
        arcs: Sequence[tuple[int, int, int]] | np.ndarray,
        mixes: Sequence[tuple[int, int, int]] = (),
        position: Sequence[int] | np.ndarray | None = None,
    ) -> None:
        super().__init__(arcs, mixes)
        ticks = None if position is None else torch.tensor(np.ascontiguousarray(position), dtype=torch.long)
        self.register_buffer("position", ticks, persistent=False)


@dataclass(frozen=True, eq=False)
class Automaton(WeightedAutomaton):
    """A graph with log weights. Leading dimensions are a batch, such as the chains of a sampler.

    Attributes:
        graph: the states and arcs.
        log_init: [..., states] at the first onset.
        log_arcs: [..., A], in the order of the graph's arcs.
        log_mixes: [..., B, C, D] for each of the graph's mixes.
        meter: the metre that the graph's positions count in, if they count whole bars.

    Example:
        >>> graph = Graph([(0, 1, 24), (1, 0, 24), (0, 0, 48)], position=[0, 24])
        >>> march = Automaton(graph, torch.tensor([1.0, 0]).log(), torch.tensor([0.7, 1, 0.3]).log(), meter=Meter(2, 4))
        >>> march.barred
        True
    """

    graph: Graph
    meter: Meter | None = None

    @property
    def barred(self) -> bool:
        """Whether each state has a position in the bar of a known metre."""
        return self.meter is not None and self.graph.position is not None

    def positions(self) -> Tensor:
        """[states]: ticks after the bar line, or 0 where the graph has none."""
        return torch.zeros_like(self.graph.block) if self.graph.position is None else self.graph.position
