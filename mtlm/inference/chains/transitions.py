"""An HMM's transition matrix as an operator, which is all that the recursions need of it, and its dense forms.

Shapes: T frames, S states, K moves into one state, and `...` for the batch.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.chains.layers import Layer
from mtlm.inference.checks import branches_on_sizes, may_need_gradient
from mtlm.inference.semirings import SUM, Semiring, full_precision

_NARROW = 32
"""The elements below which a last dimension is too short for torch to vectorise well. Set by hand."""
_WIDEST_LAYER = 32
"""The most sources of a dense part that the kernels take. From timings: torch's product of a wider one is quicker."""


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """`torch.broadcast_shapes` without its import of sympy, which takes a second. Raises `ValueError`."""
    return torch.Size(np.broadcast_shapes(*shapes))


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]` for `values` [..., N] and `index` [..., K], whose batch dimensions broadcast."""
    if values.shape[:-1] != index.shape[:-1]:
        batch = broadcast_shapes(values.shape[:-1], index.shape[:-1])
        values = values.expand(*batch, -1)
        index = index.expand(*batch, -1)
    return values.gather(-1, index)


def pick_row(table: Tensor, state: Tensor) -> Tensor:
    """`table[..., state, :]` for `table` [..., N, K] and `state` [...], whose batch dimensions broadcast."""
    if table.dim() == 2:
        # Indexing by a tensor of no dimensions would read it back to the host.
        return torch.embedding(table, state)
    table = table.expand(*state.shape, -1, -1)
    index = state[..., None, None].expand(*state.shape, 1, table.shape[-1])
    return table.gather(-2, index).squeeze(-2)


class Transition(ABC):
    """A matrix of log weights `A_t[i, j]`, from state i at frame t to state j at frame t + 1, never built whole.

    The weights need not be normalised, so they may include an emission that depends on the transition. Arguments
    have the chain's whole batch shape, perhaps after further leading dimensions: rely on broadcasting from the right.

    Args:
        num_states: the number of states j.
        batch_shape: the batch dimensions of the weights.
        num_sources: the number of states i, where it differs; such an operator is a stage of a `Composed`.
        num_steps: for weights that vary with time, how many steps they cover (T - 1).
    """

    @branches_on_sizes
    def __init__(
        self,
        num_states: int,
        batch_shape: Sequence[int] = (),
        *,
        num_sources: int | None = None,
        num_steps: int | None = None,
    ) -> None:
        # Under `torch.jit.trace` a size comes as a tensor.
        self.num_states = int(num_states)
        self.num_sources = int(num_states if num_sources is None else num_sources)
        self.batch_shape = torch.Size(batch_shape)
        self.num_steps = num_steps

    @abstractmethod
    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        """Merge `scores[..., i] + A_t[i, j]` over i: [..., num_sources] to [..., num_states]. `scores` is read-only."""

    @abstractmethod
    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        """The ways into `state` [...]: their source states i [..., K] and log weights `A_t[i, state]` [..., K].

        Paths are traced and sampled backwards through this. The two results need only broadcast to [..., K]. Pad with
        any valid state at weight -inf. A source may be listed twice: its ways are alternatives, as in `step`.
        """

    def as_layers(self) -> list[Layer] | None:
        """`step` in the form that the kernels take; None, the default, leaves the operator to the tensor program."""
        return None

    def matrix(self, like: Tensor, t: int = 0, semiring: Semiring = SUM) -> Tensor:
        """`A_t` whole, [*batch_shape, num_sources, num_states], on the device and in the dtype of `like`."""
        # Row i of the matrix is one step from certainty in state i.
        identity = torch.eye(self.num_sources, dtype=like.dtype, device=like.device).log()
        rows = identity.view(self.num_sources, *[1] * len(self.batch_shape), -1)
        rows = rows.expand(-1, *self.batch_shape, -1)  # [num_sources, *batch_shape, num_sources]
        with full_precision(like.device):
            return self.step(rows, t, semiring).movedim(0, -2)


def layers_of(transition: Transition) -> list[Layer] | None:
    """`transition.as_layers()`, but None for a subclass that has only inherited them, as it may step otherwise."""
    return transition.as_layers() if "as_layers" in vars(type(transition)) else None


def _dense_step(scores: Tensor, matrix: Tensor, semiring: Semiring) -> Tensor:
    """Merge `scores[..., i] + matrix[..., i, j]` over i."""
    # The leading dimensions that `scores` has and `matrix` lacks: N rows of scores share each matrix.
    shared = scores.shape[: max(scores.dim() + 1 - matrix.dim(), 0)]
    if matrix.shape[-1] >= _NARROW or shared.numel() < _NARROW:
        return semiring.sum(scores.unsqueeze(-1) + matrix, -2)

    # With few states and many rows, the rows go last, where torch vectorises.
    rows = scores.flatten(0, len(shared) - 1).movedim(0, -1).contiguous()  # [..., S, N]
    merged = semiring.sum(rows.unsqueeze(-2) + matrix.unsqueeze(-1), -3)  # [..., S, N]
    return merged.movedim(-1, 0).unflatten(0, shared)


class Dense(Transition):
    """One matrix for all steps: `log_weights` [..., S, S], from row to column. A plain tensor stands for this."""

    def __init__(self, log_weights: Tensor) -> None:
        if log_weights.dim() < 2:
            raise InputError(f"transitions must have shape [..., S, S], not {list(log_weights.shape)}")
        super().__init__(log_weights.shape[-1], log_weights.shape[:-2], num_sources=log_weights.shape[-2])
        self.log_weights = log_weights
        self._sources = torch.arange(self.num_sources, device=log_weights.device)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        return _dense_step(scores, self.log_weights, semiring)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        return self._sources, pick_row(self.log_weights.mT, state)

    def as_layers(self) -> list[Layer] | None:
        if self.num_sources > _WIDEST_LAYER:
            return None
        return [Layer(self._sources[:, None].expand(-1, self.num_states), self.log_weights)]


class TimeVarying(Transition):
    """One matrix for each step: `log_weights` [..., T - 1, S, S], where matrix t leads from frame t to frame t + 1."""

    def __init__(self, log_weights: Tensor) -> None:
        if log_weights.dim() < 3:
            raise InputError(f"time-varying transitions must have shape [..., T - 1, S, S], not {[*log_weights.shape]}")
        *batch, steps, sources, states = log_weights.shape
        super().__init__(states, batch, num_sources=sources, num_steps=steps)
        self.log_weights = log_weights
        # One `unbind` has one backward node; an index at each step would fill a whole gradient at each step.
        self._matrices = log_weights.unbind(-3) if may_need_gradient(log_weights) else log_weights.movedim(-3, 0)
        self._sources = torch.arange(sources, device=log_weights.device)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        return _dense_step(scores, self._matrices[t], semiring)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        return self._sources, pick_row(self._matrices[t].mT, state)

    def as_layers(self) -> list[Layer] | None:
        if self.num_sources > _WIDEST_LAYER:
            return None
        # Each entry of the matrix is a cue of its own.
        sources = self._sources[:, None].expand(-1, self.num_states)
        cues = torch.arange(sources.numel(), device=sources.device).view(sources.shape)
        return [Layer(sources, self.log_weights.new_zeros(sources.shape), cues, self.log_weights.flatten(-2))]


class Tabled(Transition):
    """`TimeVarying` whose matrices are few: `table[index[..., t]]`, for `table` [U, S, S] and `index` [..., T - 1]."""

    def __init__(self, table: Tensor, index: Tensor) -> None:
        super().__init__(table.shape[-1], index.shape[:-1], num_steps=index.shape[-1])
        self.table = table
        self.index = index
        self._sources = torch.arange(self.num_sources, device=table.device)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        matrices = torch.embedding(self.table.flatten(1), self.index[..., t]).unflatten(-1, self.table.shape[1:])
        return _dense_step(scores, matrices, semiring)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        return self._sources, self.table.mT[self.index[..., t], state]


def as_transition(log_trans: Tensor | Transition) -> Transition:
    """`log_trans` itself, or `Dense` for a matrix [..., S, S]."""
    return log_trans if isinstance(log_trans, Transition) else Dense(log_trans)
