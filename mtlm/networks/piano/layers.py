"""Layers and helpers for networks whose input is an image with one row for each key or semitone.

Shapes: B clips, C channels, R rows of pitch, T frames.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

_SLOPE_GAIN = 3
"""Multiplies the change between frames, which is small beside the values. Set by hand; trained weights depend on it."""
_CLOSED_GATE = -1000
"""An input to a sigmoid that makes it exactly 0."""


class Convolution(nn.Linear):
    """A 2-D convolution over `rows` rows and `taps` frames, zero-padded in time alone.

    It maps [B, inputs, R, T] to [B, outputs, R - rows + 1, T]. The weight is stored as a matrix, which the Muon
    optimiser needs. `dilation` is along time.
    """

    def __init__(self, inputs: int, outputs: int, *, rows: int = 1, taps: int = 3, dilation: int = 1) -> None:
        super().__init__(inputs * rows * taps, outputs)
        self.rows = rows
        self.taps = taps
        self.dilation = dilation

    def forward(self, x: Tensor, stride: int = 1) -> Tensor:
        """The convolution of `x`, at every `stride`-th row."""
        kernel = self.weight.view(self.out_features, self.rows, self.taps, -1)
        kernel = kernel.permute(0, 3, 1, 2)  # [outputs, inputs, rows, taps]
        margin = self.taps // 2 * self.dilation
        return conv2d(x, kernel, self.bias, (stride, 1), (0, margin), (1, self.dilation))


def cleared(x: Tensor, outside: Tensor | None) -> Tensor:
    """`x` [B, C, R, T] with zeros where `outside` [B, 1, 1, T], as a convolution finds past the end of a lone clip."""
    return x if outside is None else x * ~outside


def with_slopes(x: Tensor) -> Tensor:
    """`x` [B, C, R, T] and its scaled change from the frame before, as [B, 2 C, R, T]."""
    slopes = _SLOPE_GAIN * x.diff(dim=-1, prepend=x[..., :1])
    return torch.cat([x, slopes], 1)


def side_by_side(x: Tensor, steps: Sequence[int], rows: int) -> Tensor:
    """Harmonic stacking: for each of the first `rows` of `x` [B, C, R, T], the rows that lie `steps` above it.

    They become channels, [B, len(steps) * C, rows, T]. Rows beyond the edges are 0.
    """
    lowest = min(steps)
    x = pad(x.permute(0, 2, 3, 1), (0, 0, 0, 0, -lowest, max(steps)))  # [B, R + margins, T, C]
    shifted = [x.narrow(1, step - lowest, rows) for step in steps]
    return torch.cat(shifted, -1).permute(0, 3, 1, 2)


def stop_input(memory: nn.LSTM) -> Tensor:
    """An input [C] that shuts the backward LSTM's input gates, so that it leaves the padding with an empty state.

    Packed sequences would do the same, but on a CPU they run one frame at a time.
    """
    gates = memory.get_parameter("weight_ih_l0_reverse")[: memory.hidden_size].detach()  # W: [hidden, C]
    closed = torch.full_like(gates[:, 0], _CLOSED_GATE)
    # The solution of W x = closed with the least norm is W^T (W W^T)^-1 closed.
    return gates.T @ torch.linalg.solve_ex(gates @ gates.T, closed).result
