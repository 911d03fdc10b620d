"""The tables that the trellis's operators take: a batch's weights, and the graphs that they belong to.

A step goes along an arc from a state to a junction, from one level to the next, and along a silent step from the
junction to a state. A block is a run of junctions and a run of states, with a silent step between every pair.

Shapes: B sequences of up to T steps, each padded to S states, A arcs, J junctions, E silent steps and X symbols; V
levels. States, arcs and junctions are numbered within each sequence.
"""

from typing import NamedTuple

from torch import Tensor


class WeightTables(NamedTuple):
    """Log weights, all float32 or all float64. They are those of `Trellis`, but for the order of `log_steps`."""

    log_init: Tensor
    """[B, S]"""
    log_start: Tensor
    """[B, V]"""
    log_arcs: Tensor
    """[B, A]"""
    log_steps: Tensor
    """[B, E], in order of the state that they enter, and then of the junction that they leave."""
    log_emit: Tensor
    """[B, T, X, V]"""
    log_walk: Tensor
    """[B, T, V, V]"""
    log_cues: Tensor | None
    """[B, T, A]"""


class GraphTables(NamedTuple):
    """Index tables, in int32."""

    arc_table: Tensor
    """[B, A, 4]: each arc's number, source, symbol and junction, in order of the junction."""
    arc_starts: Tensor
    """[B, J + 1]: where the arcs into each junction begin in `arc_table`."""
    state_table: Tensor
    """[B, S, 4]: each state's first silent step; and its block's first junction, junctions and states."""
