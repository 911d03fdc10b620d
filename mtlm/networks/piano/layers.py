"""What the networks that read a row for each key share."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad


class Convolution(nn.Linear):
    """Maps [N, channels, R, T] to [N, outputs, R - rows + 1, T]. The weight is a matrix, which Muon needs."""

    def __init__(self, inputs: int, outputs: int, *, rows: int = 1, taps: int = 3, dilation: int = 1) -> None:
        super().__init__(inputs * rows * taps, outputs)
        self.rows, self.taps, self.dilation = rows, taps, dilation

    def forward(self, x: Tensor, stride: int = 1) -> Tensor:
        kernel = self.weight.view(self.out_features, self.rows, self.taps, -1).permute(0, 3, 1, 2)
        return conv2d(x, kernel, self.bias, (stride, 1), (0, self.taps // 2 * self.dilation), (1, self.dilation))


def cleared(x: Tensor, outside: Tensor | None) -> Tensor:
    """`x` with zeros in the padding, which is what a convolution finds past the end of a clip alone."""
    return x if outside is None else x * ~outside


def with_slopes(x: Tensor) -> Tensor:
    """`x` [B, C, F, T] and its change from the frame before, as [B, 2 C, F, T]."""
    return torch.cat([x, 3 * x.diff(dim=-1, prepend=x[..., :1])], 1)


def side_by_side(x: Tensor, steps: Sequence[int], rows: int) -> Tensor:
    """For each of the first `rows` of `x` [B, C, R, T], the rows that lie `steps` above it: [B, steps * C, rows, T]."""
    x = pad(x.permute(0, 2, 3, 1), (0, 0, 0, 0, -min(steps), max(steps)))
    return torch.cat([x.narrow(1, step - min(steps), rows) for step in steps], -1).permute(0, 3, 1, 2)


def stop_input(memory: nn.LSTM) -> Tensor:
    """An input [width] that shuts the backward LSTM's input gates, so that it leaves the padding with no memory.

    Packed sequences would do the same, but on a CPU they run one frame at a time.
    """
    gates = memory.get_parameter("weight_ih_l0_reverse")[: memory.hidden_size].detach()
    return gates.T @ torch.linalg.solve_ex(gates @ gates.T, torch.full_like(gates[:, 0], -1000)).result
