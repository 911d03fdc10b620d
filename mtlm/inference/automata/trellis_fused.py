"""A `Trellis` of a single level, rewritten as a plain HMM with sparse, time-varying transitions for the GPU kernels.

Each arc and the silent step after it become one transition, called a way, whose log weight includes the evidence:

    way[t, state, k] = log_emit[t, symbol of arc] + log_arcs[arc] + log_steps[arc to state] + log_cues[t, arc]

for the k-th arc that can lead to the state.

Shapes: B sequences of up to T steps, S states with up to K arcs into each, A arcs, X symbols, N traced paths.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.chains import chain
from mtlm.inference.chains.problem import prepare
from mtlm.inference.kernels import fused
from mtlm.inference.kernels.ways import Ways
from mtlm.inference.ragged import inside

_MOST_WEIGHTS = 2**29
"""The most elements of the table [B, T, S, K]: 2 GB in float32, set by hand. The other passes hold one step of it."""


class ArcChain(NamedTuple):
    """B sequences of up to T steps, through S states with up to K arcs into each."""

    log_init: Tensor
    """[B, S]"""
    ways: Ways
    """With all the evidence in its weights."""
    arcs: Tensor
    """[B, S, K]: the arc of each way, as the wiring numbers them."""
    lengths: Tensor
    """[B]: the steps of each sequence."""

    def log_likelihood(self) -> Tensor:
        """[B], differentiable."""
        return chain.log_likelihood(*self._arguments())

    def trace(self, samples: int | None, best: bool) -> tuple[Tensor, Tensor, Tensor]:
        """`fused.trace` as arcs [N, B, T] and states [N, B, T + 1] in the wiring's numbers, and the total [B]."""
        paths, taken, total = fused.trace(prepare(*self._arguments(), check=False), samples, best)
        size, num_states, _ = self.arcs.shape
        item = torch.arange(size, device=paths.device).unsqueeze(-1)
        return self.arcs[item, paths[..., 1:], taken], paths + item * num_states, total

    def _arguments(self) -> tuple[Tensor, Ways, Tensor, Tensor]:
        """The arguments of the functions in `chains.chain`: T + 1 frames, whose emissions are all 0."""
        _, steps, states, _ = self.ways.log_weights.shape
        no_emissions = self.log_init.new_zeros(()).expand(steps + 1, states)
        return self.log_init, self.ways, no_emissions, self.lengths + 1


def arc_chain(
    automata: AutomatonBatch, log_start: Tensor, log_emit: Tensor, log_cues: Tensor | None, lengths: Tensor
) -> ArcChain | None:
    """The chain of `automata` under this evidence, or None where the kernels do not take it.

    Args:
        log_start: [B, 1] the weight of the only level.
        log_emit: [B, T, X] the weight of each symbol at each step.
        log_cues: [B, T, A] that of each arc.
    """
    wiring = automata.wiring
    size, steps, _ = log_emit.shape
    links = wiring.arcs_to_blocks
    shape = size, wiring.num_states, links.most_edges  # B, S, K
    if not 0 < steps * size * wiring.num_states * links.most_edges <= _MOST_WEIGHTS:
        return None
    log_init = automata.log_init + log_start
    log_init = log_init.to(torch.promote_types(log_init.dtype, torch.float32))
    if not fused.suits(log_init, *shape[1:], sparse=True):
        return None

    # An arc leads to a block of states, and a silent step picks one of them. No silent step enters a padding state.
    edges, exists = links.into(wiring.block)  # [B * S, K]
    _, entered = wiring.junctions_to_states.into(torch.arange(len(edges), device=edges.device))
    exists = exists & entered[:, :1]
    arcs = links.name.take(edges)
    silent_steps = (wiring.step_row.take(arcs) + wiring.step_column.unsqueeze(-1)) * exists
    log_prior = automata.log_arcs.take(arcs) + automata.log_steps.take(silent_steps)  # [B * S, K]

    def at_ways(table: Tensor, index: Tensor) -> Tensor:
        """[B, T, S * K]: the entries of `table` [B, T, X or A] at `index` [B * S, K], numbered through the batch."""
        own = index.view(size, 1, -1) % table.shape[-1]
        return table.gather(-1, own.expand(-1, steps, -1))

    log_weights = at_ways(log_emit, wiring.symbol.take(arcs)) + log_prior.view(size, 1, -1)
    if log_cues is not None:
        log_weights = log_weights + at_ways(log_cues, arcs)
    usable = exists.view(size, 1, -1) & inside(lengths, steps).unsqueeze(-1)
    log_weights = log_weights.where(usable, -torch.inf).unflatten(-1, shape[1:])

    sources = wiring.source.take(arcs) % wiring.num_states
    return ArcChain(log_init, Ways(log_weights, sources.view(shape)), arcs.view(shape), lengths)
