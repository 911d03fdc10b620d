"""The tables of a trellis, which its passes read. `Trellis` adds the passes, and says what each table means."""

from dataclasses import dataclass

from torch import Tensor

from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.ragged import inside


@dataclass(frozen=True, eq=False)
class TrellisWeights:
    """B automata of X symbols and A arcs, with the evidence of up to T steps on V levels."""

    automata: AutomatonBatch
    log_emit: Tensor
    """[B, T, X, V]"""
    log_start: Tensor
    """[B, V]"""
    log_walk: Tensor
    """[B, T, V, V]"""
    lengths: Tensor
    """[B]"""
    log_cues: Tensor | None = None
    """[B, T, A]"""

    @property
    def active(self) -> Tensor:
        """[B, T]: whether each step lies inside its sequence."""
        return inside(self.lengths, self.log_emit.shape[1])
