"""A transition for a state that mostly stays, and whose changes follow a slower state above it."""

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.chains.transitions import Transition, broadcast_shapes, pick, pick_row
from mtlm.inference.semirings import Semiring


class Switching(Transition):
    """State `C * regime + value` stays as it is; or the regime moves, and the value changes by the new regime's table.

    A step costs `R * C * (R + C)`, where the dense matrix costs `(R * C) ** 2`.

    Args:
        log_regime: [R, R], from row to column.
        log_value: [..., R, C, C], from row to column under each regime. The diagonals are ignored: that is staying.
        log_stay: [..., T - 1], the log weight of staying at each step.
        log_enter: [..., T - 1, C], the further log weight of changing to each value.

    Example:
        >>> from mtlm.inference import viterbi
        >>> moves = Switching(torch.eye(2).log(), torch.zeros(2, 3, 3), torch.zeros(2), torch.full((2, 3), -1.0))
        >>> viterbi(torch.zeros(6), moves, 9 * torch.eye(6)[[4, 4, 5]]).path
        tensor([4, 4, 5])
    """

    def __init__(self, log_regime: Tensor, log_value: Tensor, log_stay: Tensor, log_enter: Tensor) -> None:
        *batch, regimes, _, values = log_value.shape
        if log_regime.shape != (regimes, regimes) or log_enter.shape[-2:] != (log_stay.shape[-1], values):
            raise InputError("the weights must have shapes [R, R], [..., R, C, C], [..., T - 1] and [..., T - 1, C]")
        shape = broadcast_shapes(batch, log_stay.shape[:-1], log_enter.shape[:-2])
        super().__init__(regimes * values, shape, num_steps=log_stay.shape[-1])
        self._sources = torch.arange(self.num_states, device=log_value.device)
        self._value = log_value.masked_fill(self._sources[:values] == self._sources[:values, None], -torch.inf)
        self._regime, self._grid = log_regime[..., None, None], (regimes, 1, values, 1)
        self._stay, self._enter = log_stay.unsqueeze(-1).unbind(-2), log_enter.tile(regimes).unbind(-2)
        # Indexed by the new regime and value, then by the old regime and value.
        self._into = (self._value.mT[..., None, :] + log_regime.T[:, None, :, None]).flatten(-2).flatten(-3, -2)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        moved = semiring.sum(scores.unflatten(-1, self._grid) + self._regime, -4)
        changed = semiring.sum(moved + self._value, -2).flatten(-2)
        return semiring.add(scores + self._stay[t], changed + self._enter[t])

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        column = state.unsqueeze(-1)
        changed = pick_row(self._into, state) + pick(self._enter[t], column)
        return self._sources, torch.where(self._sources == column, self._stay[t], changed)
