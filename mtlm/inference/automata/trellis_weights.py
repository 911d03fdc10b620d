"""The log weights of an HMM whose state is an automaton's state and a level. `Trellis` adds the inference."""

from dataclasses import dataclass

from torch import Tensor

from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.ragged import inside


@dataclass(frozen=True, eq=False)
class TrellisWeights:
    """B automata of X symbols and A arcs, with the evidence of up to T steps on V levels."""

    automata: AutomatonBatch
    log_emit: Tensor
    """[B, T, X, V]: the log-likelihood of each step's observation under each symbol and level, such as a tempo."""
    log_start: Tensor
    """[B, V]: the log weight of the first level."""
    log_walk: Tensor
    """[B, T, V, V]: the log weight of moving from a level (row) at step t to a level (column) at step t + 1."""
    lengths: Tensor
    """[B]: the steps of each sequence, from 0 to T."""
    log_cues: Tensor | None = None
    """[B, T, A]: a further log weight of each arc at each step."""

    @property
    def active(self) -> Tensor:
        """[B, T]: whether each step lies inside its sequence."""
        return inside(self.lengths, self.log_emit.shape[1])
