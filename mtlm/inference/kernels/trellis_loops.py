"""The trellis's operators on the CPU: the weights as scaled probabilities, and a compiled loop for each sequence.

A trellis is an HMM whose state is a pair: an automaton's state, and a *level* such as a tempo. A step takes an arc,
which emits a symbol and ends at a *junction*; *walks* to the next level; and takes a *silent step*, which emits
nothing, from the junction to the next state. A *message* [J, V] holds the forward weights of the junctions and levels
after a step.

Sums of probabilities are far faster than sums in log space, but can underflow. That takes less than a floor from any
message. One pass drops what lies under the floor, and gives a lower bound; another adds the floor, and gives an upper
one. Where the two agree, nothing that matters was dropped. Viterbi needs no sums, and stays in log space.

Arguments are those of `trellis_operators`. Shapes: B sequences of up to T steps, J junctions, V levels.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtlm.inference.kernels import numba_trellis
from mtlm.inference.kernels.trellis_tables import GraphTables, WeightTables
from mtlm.inference.ragged import inside
from mtlm.inference.semirings import exp_, finite_max

# These are set by hand.
_FLOORS = {torch.float32: 1e-32, torch.float64: 1e-280}
"""The least probability that a message keeps: safely above the dtype's smallest normal number."""
_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-9}
"""How far apart the bounds on the log-likelihood may be, in nats."""


class _Sequences:
    """A batch as the loops take it. Each table of weights peaks at 1, or with `best` stays in log space and peaks at 0.

    Attributes:
        shift: [B] in float64, the log of all that the weights of a path were divided by.
    """

    def __init__(self, weights: WeightTables, graph: GraphTables, lengths: Tensor, best: bool) -> None:
        self.lengths = lengths.tolist()
        self._graph = _arrays(graph)
        active = inside(lengths, weights.log_emit.shape[1])  # [B, T]
        self.shift = torch.zeros_like(lengths, dtype=torch.float64)

        def scaled(log_weights: Tensor, uses: Tensor) -> Tensor:
            """`log_weights` [B, (T), ...], of which a path takes `uses` [B, (T)] entries."""
            rows = log_weights.detach().flatten(uses.dim())
            peak = finite_max(rows)
            shift = (uses * peak.squeeze(-1).double()).where(uses > 0, 0)
            self.shift += shift if uses.dim() == 1 else shift.sum(1)
            rows = rows - peak
            return (rows if best else exp_(rows)).view(log_weights.shape)

        once = torch.ones_like(lengths)
        no_cues = weights.log_arcs.new_empty(len(lengths), 0, 0)
        tables = (
            scaled(weights.log_init, once),
            scaled(weights.log_start, once),
            scaled(weights.log_arcs, lengths),
            scaled(weights.log_steps, lengths),
            scaled(weights.log_emit, active),
            scaled(weights.log_walk, active),
            no_cues if weights.log_cues is None else scaled(weights.log_cues, active),
        )
        self._weights = _arrays(tables)

    def own(self, item: int) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """The `weights` and the `graph` of one sequence."""
        init, start, arcs, steps, *by_step = (table[item] for table in self._weights)
        weights = init, start, arcs, steps, *(table[: self.lengths[item]] for table in by_step)
        return weights, tuple(table[item] for table in self._graph)

    def each(self, work: Callable[[int], Any]) -> list[Any]:
        """`work(item)` for every sequence, on as many threads as torch uses.

        Arithmetic on subnormal numbers is ten times slower, and they lie under the floor anyway. So these threads round
        them to 0. The setting ends with the threads.
        """
        threads = torch.get_num_threads()
        with ThreadPoolExecutor(threads, initializer=torch.set_flush_denormal, initargs=(True,)) as pool:
            return list(pool.map(work, range(len(self.lengths))))


def _arrays(tensors: Sequence[Tensor]) -> tuple[np.ndarray, ...]:
    return tuple(tensor.detach().contiguous().numpy() for tensor in tensors)


def forward(
    results: Sequence[Tensor],
    weights: WeightTables,
    graph: GraphTables,
    lengths: Tensor,
    best: bool,
    exact: bool,
    keep: bool,
) -> None:
    """Fill the totals, the messages and the norms. A total is NaN where the pass cannot vouch for it."""
    sequences = _Sequences(weights, graph, lengths, best)
    _, messages, norms = _arrays(results)
    floor = _FLOORS[results[0].dtype]
    tolerance = _TOLERANCES[results[0].dtype]

    def scaled_total(item: int) -> float:
        own = sequences.own(item)
        own_norms = norms[item, : sequences.lengths[item]]
        final = numba_trellis.forward(*own, best, floor, False, messages[item], own_norms)
        if best:
            return final + own_norms.sum(dtype=np.float64)
        if not final > floor:
            return np.nan

        if exact:
            upper_norms = np.empty_like(own_norms)
            upper_final = numba_trellis.forward(*own, best, floor, True, messages[item, :0], upper_norms)
            # Ratios step by step, because the totals of a long sequence are rounded by more than the tolerance.
            gap = np.log(upper_norms / own_norms, dtype=np.float64).sum() + np.log((upper_final + floor) / final)
            if not gap <= tolerance:
                return np.nan
        return np.log(final) + np.log(own_norms, dtype=np.float64).sum()

    results[0].copy_(sequences.shift + sequences.shift.new_tensor(sequences.each(scaled_total)))


def backward(uses: Sequence[Tensor], weights: WeightTables, graph: GraphTables, lengths: Tensor, *passed: Any) -> None:
    """Fill `uses`, from the results of the forward pass. They stay 0 where the total is not finite."""
    sequences = _Sequences(weights, graph, lengths, best=False)
    totals, messages, norms = _arrays(passed[:3])
    tables = _arrays(uses)

    def count(item: int) -> None:
        if np.isfinite(totals[item]):
            own_uses = tuple(table[item] for table in tables)
            numba_trellis.backward(*sequences.own(item), messages[item], norms[item], own_uses)

    sequences.each(count)


def trace_back(
    paths: Tensor,
    weights: WeightTables,
    graph: GraphTables,
    lengths: Tensor,
    messages: Tensor,
    best: bool,
    uniforms: Tensor,
) -> None:
    """Fill `paths`."""
    sequences = _Sequences(weights, graph, lengths, best)
    kept, noise, found = _arrays((messages, uniforms, paths))
    sequences.each(
        lambda item: numba_trellis.trace_back(*sequences.own(item), kept[item], best, noise[item], found[item])
    )
