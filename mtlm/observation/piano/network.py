"""A small network, shared by all keys, that weighs the evidence for each one."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, pad, relu

from mtlm.observation.piano.templates import BINS_PER_KEY, KEYS

OUTPUTS = 4

_RELATIVES = (-28, -24, -19, -12, -7, -2, -1, 0, 1, 2, 12, 19, 24, 28, 31, 36)
"""Semitones from a key to its partials, to its neighbours, and to the keys that share its partials."""

_SHAPES, _LOCAL = 16, 20


class _Convolution(nn.Linear):
    """Maps [N, channels, rows, T] to [N, outputs, 1, T]. The weight is a matrix, which the Muon optimiser needs."""

    def __init__(self, inputs: int, outputs: int, *, rows: int = 1, taps: int = 3, dilation: int = 1) -> None:
        super().__init__(inputs * rows * taps, outputs)
        self.rows, self.taps, self.dilation = rows, taps, dilation

    def forward(self, x: Tensor, stride: int = 1) -> Tensor:
        kernel = self.weight.view(self.out_features, self.rows, self.taps, -1).permute(0, 3, 1, 2)
        return conv2d(x, kernel, self.bias, (stride, 1), (0, self.taps // 2 * self.dilation), (1, self.dilation))


class EvidenceNetwork(nn.Module):
    """Local shapes in the spectrograms, gathered over each key's relatives and then followed through time.

    After the gathering no key depends on another, so training can pass over most of the silent ones.
    """

    relatives: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("relatives", torch.tensor(_RELATIVES) - _RELATIVES[0], persistent=False)
        self.shapes = _Convolution(4, _SHAPES, rows=5)
        self.gather = _Convolution(_LOCAL, 3 * width // 2, rows=len(_RELATIVES), taps=1)
        self.ensemble = _Convolution(_LOCAL, 3 * width // 2, rows=4, taps=1)
        self.register = nn.Parameter(torch.zeros(1, 3 * width // 2, 8))
        self.narrow = _Convolution(3 * width // 2, width)
        self.context = nn.ModuleList(_Convolution(width, width, dilation=step) for step in (2, 4))
        self.memory = nn.LSTM(width, width // 2, batch_first=True, bidirectional=True)
        self.merge = _Convolution(width, width)
        self.read = nn.Linear(width, OUTPUTS)

    def forward(self, spectra: Tensor, activations: Tensor, clip: Tensor, key: Tensor) -> Tensor:
        """Outputs [N, OUTPUTS, T] for N pairs of a `clip` and a `key`.

        Args:
            spectra: compressed, [clips, 2, BINS, T].
            activations: compressed, [clips, 2, KEYS, T].
            clip, key: indices [N].
        """
        image = pad(_with_slopes(spectra - 1), (0, 0, 1, 1)).contiguous(memory_format=torch.channels_last)
        shapes = relu(self.shapes(image, BINS_PER_KEY)).permute(0, 2, 3, 1)
        keys = pad(_with_slopes(activations), (0, 0, 0, shapes.shape[1] - KEYS)).permute(0, 2, 3, 1)
        local = torch.cat([shapes, keys], -1)
        # Dampers fall together when the pedal lifts, and the notes of a chord start together.
        ensemble = self.ensemble(local.unflatten(1, (4, -1)).mean(2).permute(0, 3, 1, 2))
        local = pad(local, (0, 0, 0, 0, -_RELATIVES[0], _RELATIVES[-1]))
        rows = (clip * local.shape[1] + key)[:, None] + self.relatives
        x = self.gather(
            local.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape).permute(0, 3, 1, 2)
        )
        register = interpolate(self.register, KEYS, mode="linear")[0].T[key, :, None, None]
        x = self.narrow(relu(x + register + ensemble.permute(0, 2, 3, 1).index_select(0, clip).permute(0, 3, 1, 2)))
        for layer in self.context:
            x = x + layer(relu(x))
        x = x + 2 * self.memory(x.squeeze(2).mT)[0][:, None].permute(0, 3, 1, 2)
        x = x + self.merge(relu(x))
        return self.read(relu(x).squeeze(2).mT).mT


def _with_slopes(x: Tensor) -> Tensor:
    """`x` [B, C, F, T] and its change from the frame before, as [B, 2 C, F, T]."""
    return torch.cat([x, 3 * x.diff(dim=-1, prepend=x[..., :1])], 1)
