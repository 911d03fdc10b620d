"""Paths through a `Trellis`, and their log weights.

A trellis is an HMM whose state is a pair: an automaton's state, and a *level* such as a tempo. A step takes an arc,
which emits a symbol and ends at a *junction*; *walks* to the next level; and takes a *silent step*, which emits
nothing, from the junction to the next state.

Shapes: B sequences of up to T steps, N paths.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.automata.trellis_weights import TrellisWeights


class TrellisPath(NamedTuple):
    """Paths through a trellis. Past the end of a sequence they hold -1."""

    arcs: Tensor
    """[..., B, T]: the arc of each step."""
    states: Tensor
    """[..., B, T + 1]: the automaton's state before each step, and after the last."""
    levels: Tensor
    """[..., B, T + 1]: the level at the same frames."""
    log_prob: Tensor
    """[..., B]: the log weight of the path with the evidence."""
    symbols: Tensor
    """[..., B, T]: what each arc emits."""


def scored_path(trellis: TrellisWeights, arcs: Tensor, states: Tensor, levels: Tensor) -> TrellisPath:
    """Score the paths of `arcs` [N, B, T], `states` and `levels` [N, B, T + 1].

    The arguments are numbered through the batch, and the result within each automaton.
    """
    automata = trellis.automata
    wiring = automata.wiring
    active = trellis.active  # [B, T]
    item = torch.arange(wiring.size, device=active.device).unsqueeze(-1)
    t = torch.arange(active.shape[-1], device=item.device)
    level = levels[..., :-1]
    next_level = levels[..., 1:]

    # Past the end of a sequence every index is 0, and its term is dropped below.
    arcs = arcs * active
    own_arcs = arcs % wiring.num_arcs
    symbols = wiring.symbol.take(arcs) % wiring.num_symbols
    silent = (wiring.step_row.take(arcs) + wiring.step_column.take(states[..., 1:])) * active

    terms = automata.log_arcs.take(arcs) + automata.log_steps.take(silent)  # [N, B, T]
    terms = terms + trellis.log_emit[item, t, symbols, level]
    terms = terms + trellis.log_walk[item, t, level, next_level]
    if trellis.log_cues is not None:
        terms = terms + trellis.log_cues[item, t, own_arcs]
    first = automata.log_init.take(states[..., 0]) + trellis.log_start[item[:, 0], levels[..., 0]]

    framed = pad(active, (1, 0), value=True)  # [B, T + 1]
    return TrellisPath(
        arcs=own_arcs.where(active, -1),
        states=(states % wiring.num_states).where(framed, -1),
        levels=levels.where(framed, -1),
        log_prob=first + terms.where(active, 0).sum(-1),
        symbols=symbols.where(active, -1),
    )
