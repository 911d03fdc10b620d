"""Products of a sparse matrix with a dense one, for a batch in which each item has a sparse matrix of its own.

The sparse matrix is a list of weighted edges, each from a source row to a target row:

    result[target, :] = sum over the edges e into target of  weight[e] * rows[source(e), :]

`Links.merger` computes this on log probabilities, and can maximise instead.

Shapes: B items, E edges in all, up to K edges into one target (its degree), and V columns in a row.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.semirings import Semiring

_CPU_TILE = 2**20
"""The elements of one tile of terms on a CPU: few enough to stay in its cache. Set by hand."""
_CPU_TILES_PER_GPU_TILE = 64
"""How much larger a tile is on any other device. Set by hand."""
_DEGREE_CLASSES = 1000
"""A bound on the number of classes of degree, so that a run's length and its class can be packed into one number."""


class Edges(NamedTuple):
    """The edges of one graph. Each field has one entry for each edge."""

    name: np.ndarray
    """The index of the edge's weight in its item's weights."""
    source: np.ndarray
    """The row that it reads."""
    target: np.ndarray
    """The row that it adds to."""


class _Tile(NamedTuple):
    """G runs of D neighbouring targets, padded to K edges each. The targets of a run have the same sources."""

    source: Tensor
    """[K, G]"""
    log_weights: Tensor
    """[K, G, D, 1] or [K, G, 1, D]; -inf for padding."""
    buffer: Tensor
    """[K, G, D, V] or [K, G, V, D]: room for the terms of the sums."""
    column_axis: int
    """Where V lies in `buffer`: -1 or -2."""


def tile_size(device: torch.device) -> int:
    """The most elements that a product in log space should hold at once."""
    return _CPU_TILE if device.type == "cpu" else _CPU_TILES_PER_GPU_TILE * _CPU_TILE


def on_device(table: np.ndarray, device: torch.device, dtype: torch.dtype = torch.long) -> Tensor:
    """`table` as an index tensor that autograd accepts, even if it is made and cached in inference mode."""
    with torch.inference_mode(False):
        return torch.tensor(np.ascontiguousarray(table), dtype=dtype, device=device)


class Links:
    """The edges of B items as one graph. Item b owns the b-th slice of the weights, the sources and the targets.

    Args:
        graphs: the edges of each distinct graph.
        which: [B], each item's graph.
        sizes: an item's numbers of weights, sources and targets.
        device: where the rows will be.

    Attributes:
        name, source: [E + 1] each edge's index into the weights and its source row, in order of target. The last
            entry is padding.
        most_edges: K, the most that lead into one target.
    """

    def __init__(
        self, graphs: Sequence[Edges], which: np.ndarray, sizes: tuple[int, int, int], device: torch.device
    ) -> None:
        self._graphs = graphs
        self._which = which
        self._device = device
        self._num_weights, self._num_sources, self._num_targets = sizes

        # Sort each graph's (name, source) pairs by target, and shift them into each item's slice.
        by_target = [np.stack([graph.name, graph.source])[:, graph.target.argsort(kind="stable")] for graph in graphs]
        strides = np.array([[self._num_weights], [self._num_sources]])
        shifted = [by_target[graph] + item * strides for item, graph in enumerate(which)]
        self._edges = np.concatenate([*shifted, np.zeros_like(strides)], 1)  # [2, E + 1]
        self.name, self.source = on_device(self._edges, device)

        # As in a CSR matrix, the edges into target i are the `degree[i]` from `start[i]` on.
        degrees = np.stack([np.bincount(graph.target, minlength=self._num_targets) for graph in graphs])
        self._degree = degrees[which].ravel()  # [B * targets]
        self._start = self._degree.cumsum() - self._degree
        self._device_start, self._device_degree = on_device(np.stack([self._start, self._degree]), device)
        self.most_edges = max(int(self._degree.max()), 1)
        self._ranks = on_device(np.arange(self.most_edges), device)  # [K]

    @cached_property
    def reversed(self) -> "Links":
        """The same edges from target to source: the transposed matrix."""
        flipped = [Edges(graph.name, graph.target, graph.source) for graph in self._graphs]
        return Links(flipped, self._which, (self._num_weights, self._num_targets, self._num_sources), self._device)

    def into(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """The edges into `target` [...], as indices [..., K] into `name` and `source`, and which of them exist."""
        start = self._device_start.take(target).unsqueeze(-1)
        degree = self._device_degree.take(target).unsqueeze(-1)
        exists = self._ranks < degree
        return (self._ranks * exists).add_(start), exists

    def merger(self, log_weights: Tensor, width: int) -> Callable[[Tensor, Semiring], Tensor]:
        """The product as a differentiable function from rows [B * sources, V] to rows [B * targets, V], in log space.

        `log_weights` is [B, weights], and V is `width`.
        """
        tables, target_order = self._edge_tables(max(tile_size(self._device) // width, 1))
        edge_weights = pad(log_weights.take(self.name[:-1]), (0, 1), value=-torch.inf)  # [E + 1]
        # Allocating would cost more than the arithmetic, so one buffer serves every tile of every call.
        buffer = edge_weights.new_empty(max(table.size for table in tables) * width)
        order = on_device(target_order, self._device)
        tiles = [self._tile(table, edge_weights, buffer, width) for table in tables]

        def merge(rows: Tensor, semiring: Semiring) -> Tensor:
            reuse_buffer = not torch.is_grad_enabled()
            parts = []
            for tile in tiles:
                target_axis = -3 - tile.column_axis  # the other one of the last two
                out = tile.buffer if reuse_buffer else None
                terms = torch.add(torch.embedding(rows, tile.source).unsqueeze(target_axis), tile.log_weights, out=out)
                parts.append(semiring.sum(terms, 0).movedim(tile.column_axis, -1).reshape(-1, width))  # [G * D, V]
            return torch.cat(parts).index_select(0, order)

        return merge

    def _tile(self, edges: np.ndarray, edge_weights: Tensor, buffer: Tensor, width: int) -> _Tile:
        """The tile for a table of `edges` [K, G, D], with its terms in the start of the flat `buffer`."""
        most_edges, runs, run_length = edges.shape
        # The longer of D and V goes last, where torch vectorises.
        column_axis = -2 if run_length > width else -1
        last_two = (width, run_length) if run_length > width else (run_length, width)

        log_weights = edge_weights[on_device(edges, self._device)].unsqueeze(column_axis)
        source = on_device(self._edges[1, edges[..., 0]], self._device)
        own_buffer = buffer[: edges.size * width].view(most_edges, runs, *last_two)
        return _Tile(source, log_weights, own_buffer, column_axis)

    def _edge_tables(self, most: int) -> tuple[list[np.ndarray], np.ndarray]:
        """All edges, as tables [K, G, D] of about `most` indices each, padded with E.

        A table holds G runs of D neighbouring targets that have the same K sources, which need be read only once.
        Also returns the permutation [B * targets] from the tables' order of targets back to their own.
        """
        degree = self._degree
        padding = self._edges.shape[1] - 1
        first, length = self._runs()

        # Runs of one length and like degree share a table, so that one with many edges does not widen them all.
        # The classes are set by hand: their degrees span a factor of 4 for a lone target and of 16 for a run,
        # and far less above 16 edges, where padding is dear.
        log_degree = np.log2(degree[first].clip(1))
        coarse_class = np.where(length > 1, log_degree / 4, log_degree / 2)
        degree_class = np.ceil(coarse_class + 3 * (log_degree - 4).clip(0))
        keys = _DEGREE_CLASSES * length + degree_class

        groups = []
        tables = []
        for key in np.unique(keys):
            targets = first[keys == key, None] + np.arange(key // _DEGREE_CLASSES, dtype=int)  # [G, D]
            rank = np.arange(max(degree[targets].max(), 1))[:, None, None]  # [K, 1, 1]
            edges = np.where(rank < degree[targets], self._start[targets] + rank, padding)  # [K, G, D]
            pieces = min(math.ceil(edges.size / most), len(targets))
            tables += np.array_split(edges, pieces, axis=1)
            groups.append(targets.ravel())
        return tables, np.concatenate(groups).argsort()

    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The runs of neighbouring targets that have the same sources: the first target and the length of each."""
        degree = self._degree  # [B * targets]
        start = self._start
        source = self._edges[1, :-1]  # [E]

        # If two neighbours have the same degree d, an edge's counterpart in the earlier one lies d places before it.
        counterpart = np.arange(len(source)) - degree.repeat(degree)
        mismatches = np.append(0, (source != source[counterpart]).cumsum())
        same_sources = mismatches[start + degree] == mismatches[start]
        continues_run = same_sources & (degree == np.roll(degree, 1)) & (degree > 1)

        first = np.flatnonzero(~np.append(False, continues_run[1:]))
        return first, np.diff(first, append=len(degree))
