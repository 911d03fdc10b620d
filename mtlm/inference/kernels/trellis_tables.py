"""The tables that the trellis's operators take: a batch's weights, and the graphs that they belong to.

A trellis is an HMM whose state is a pair: an automaton's state, and a *level* such as a tempo. A step takes an arc,
which emits a symbol and ends at a *junction*; *walks* to the next level; and takes a *silent step*, which emits
nothing, from the junction to the next state. A *block* is a run of junctions and a run of states, with a silent step
between every pair.

Shapes: B sequences of up to T steps, each padded to S states, A arcs, J junctions, E silent steps and X symbols; V
levels. States, arcs and junctions are numbered within each sequence.
"""

from typing import NamedTuple

from torch import Tensor


class WeightTables(NamedTuple):
    """Log weights, all float32 or all float64. They are those of `Trellis`, but for the order of `log_steps`."""

    log_init: Tensor
    """[B, S]: the first state."""
    log_start: Tensor
    """[B, V]: the first level."""
    log_arcs: Tensor
    """[B, A]: each arc."""
    log_steps: Tensor
    """[B, E]: the silent steps, in order of the state that they enter, and then of the junction that they leave."""
    log_emit: Tensor
    """[B, T, X, V]: each step's observation, given the arc's symbol and the level before the walk."""
    log_walk: Tensor
    """[B, T, V, V]: from a level (row) to the next (column)."""
    log_cues: Tensor | None
    """[B, T, A]: a further weight of each arc at each step."""


class GraphTables(NamedTuple):
    """Index tables, in int32."""

    arc_table: Tensor
    """[B, A, 4]: each arc's number, source, symbol and junction, in order of the junction."""
    arc_starts: Tensor
    """[B, J + 1]: where the arcs into each junction begin in `arc_table`."""
    state_table: Tensor
    """[B, S, 4]: each state's first silent step; and its block's first junction, junctions and states."""
