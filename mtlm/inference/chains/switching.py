"""The transitions of an HMM whose state is a pair (regime, value), such as a key and a chord.

At each step the pair either stays as it is, or its value changes. The regime can move only with such a change, and the
new regime sets the probabilities of the new value. The log weight from (r, c) at frame t to (s, d) at frame t + 1 is

    log_stay[t]                                               if s = r and d = c
    log_regime[r, s] + log_value[s, c, d] + log_enter[t, d]   if d differs from c
    -inf                                                      otherwise

Shapes: T frames, R regimes, C values, and R * C states.
"""

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.chains.layers import Layer
from mtlm.inference.chains.transitions import Transition, broadcast_shapes, pick, pick_row
from mtlm.inference.checks import branches_on_sizes
from mtlm.inference.semirings import Semiring


class Switching(Transition):
    """A pair (regime, value), numbered `C * regime + value`, that stays or changes its value by the new regime's table.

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

    @branches_on_sizes
    def __init__(self, log_regime: Tensor, log_value: Tensor, log_stay: Tensor, log_enter: Tensor) -> None:
        *batch, regimes, _, values = log_value.shape
        if log_regime.shape != (regimes, regimes) or log_enter.shape[-2:] != (log_stay.shape[-1], values):
            raise InputError("the weights must have shapes [R, R], [..., R, C, C], [..., T - 1] and [..., T - 1, C]")
        shape = broadcast_shapes(batch, log_stay.shape[:-1], log_enter.shape[:-2])
        super().__init__(regimes * values, shape, num_steps=log_stay.shape[-1])
        self._sources = torch.arange(self.num_states, device=log_value.device)

        value_index = self._sources[:values]
        self._log_value = log_value.masked_fill(value_index == value_index[:, None], -torch.inf)  # [..., R, C, C]
        self._log_regime = log_regime
        self._log_stay = log_stay
        self._log_enter = log_enter

        # `step` works on the axes (old regime, new regime, old value, new value).
        self._source_axes = (regimes, 1, values, 1)

        # `predecessors` reads a dense table, on the axes (new regime, new value, old regime, old value).
        log_change = self._log_value.mT[..., None, :] + log_regime.T[:, None, :, None]  # [..., R, C, R, C]
        self._log_change_into = log_change.flatten(-2).flatten(-3, -2)  # [..., new state, old state]

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        """From `scores` [..., R * C] at frame t to frame t + 1: merge over the old regime, then over the old value."""
        by_source = scores.unflatten(-1, self._source_axes)  # [..., R, 1, C, 1]
        in_new_regime = semiring.sum(by_source + self._log_regime[..., None, None], -4)  # [..., R, C, 1]
        changed = semiring.sum(in_new_regime + self._log_value, -2) + self._log_enter[..., t, None, :]  # [..., R, C]
        return semiring.add(scores + self._log_stay[..., t, None], changed.flatten(-2))

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        """All states [R * C], and the log weight [..., R * C] of the move from each into `state` [...]."""
        target = state.unsqueeze(-1)
        log_enter = pick(self._log_enter[..., t, :], target % self._log_enter.shape[-1])
        log_change = pick_row(self._log_change_into, state) + log_enter
        return self._sources, torch.where(self._sources == target, self._log_stay[..., t, None], log_change)

    def as_layers(self) -> list[Layer] | None:
        regimes, _, values, _ = self._source_axes
        state = self._sources
        regime = state // values
        value = state % values

        # A hidden node (s, c) merges the old regimes r.
        old_regime = state[:regimes, None]
        regime_moves = Layer(values * old_regime + value, self._log_regime[:, regime])

        # State (s, d) merges the old values c. The edge c = d, which is no change, comes from the state itself.
        old_value = state[:values, None]
        stays = old_value == value  # [C, R * C]
        sources = torch.where(stays, state, self.num_states + values * regime + old_value)
        log_weights = self._log_value.transpose(-2, -3).flatten(-2).masked_fill(stays, 0)
        batch = broadcast_shapes(self._log_stay.shape[:-1], self._log_enter.shape[:-2])
        parts = self._log_enter.expand(*batch, -1, -1), self._log_stay.expand(*batch, -1).unsqueeze(-1)
        return [regime_moves, Layer(sources, log_weights, value.where(~stays, values), torch.cat(parts, -1))]
