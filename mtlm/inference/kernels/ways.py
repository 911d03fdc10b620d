"""An HMM's transitions as a table of the K incoming edges, or "ways", of each state: the form that the kernels take.

Shapes: B sequences of T frames, S states, K ways into each.
"""

import torch
from torch import Tensor

from mtlm.inference.chains.transitions import Transition, pick, pick_row
from mtlm.inference.semirings import Semiring


class Ways(Transition):
    """Way k leads from state `sources[b, j, k]` at frame t to state j at frame t + 1.

    Its two methods are the tensor program that defines what the kernels compute.

    Args:
        log_weights: [B, T - 1, S, K], or [B, 1, S, K] if they do not vary with time. -inf pads a row.
        sources: [B, S, K]; or None for a dense matrix, in which K = S and way k leaves state k.
    """

    def __init__(self, log_weights: Tensor, sources: Tensor | None = None) -> None:
        size, steps, states, _ = log_weights.shape
        super().__init__(states, [size], num_steps=None if steps == 1 else steps)
        self.log_weights = log_weights
        self.sources = sources

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        if self.sources is None:
            before = scores.unsqueeze(-2)  # [..., B, 1, K]
        else:
            before = pick(scores, self.sources.flatten(1)).unflatten(-1, self.sources.shape[1:])  # [..., B, S, K]
        return semiring.sum(before + self._at(t), -1)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        log_weights = pick_row(self._at(t), state)
        if self.sources is None:
            return torch.arange(self.num_states, device=state.device), log_weights
        return pick_row(self.sources, state), log_weights

    def _at(self, t: int) -> Tensor:
        """[B, S, K]: the log weights of step t."""
        return self.log_weights[:, 0 if self.num_steps is None else t]
